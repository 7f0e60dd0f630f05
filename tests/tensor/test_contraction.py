from math import prod

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from pympo import InputError, MPOLinear, to_matrix
from pympo.tensor.contraction import contract
from pympo.tensor.plan import CPU_LIMITS, sweeps


def draw(*shapes, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(s, dtype=dtype, generator=generator, requires_grad=True) for s in shapes]


def kronecker_sum(cores):
    """W by its definition: the sum over all bond values of the cores' Kronecker product."""
    first, *rest = cores
    if not rest:
        return first[0, :, :, 0]
    return sum(
        torch.kron(
            first[0, :, :, a].contiguous(),
            kronecker_sum([rest[0][a : a + 1], *rest[1:]]).contiguous(),
        )
        for a in range(first.shape[3])
    )


@st.composite
def chains(draw):
    sites = draw(st.integers(1, 5))
    bonds = [1, *(draw(st.integers(1, 3)) for _ in range(sites - 1)), 1]
    mode = st.integers(1, 3)
    return tuple((bonds[k], draw(mode), draw(mode), bonds[k + 1]) for k in range(sites))


def assert_every_sweep_is_the_matrix(shapes, padding, chunk):
    outputs, inputs = (max(1, prod(s[axis] for s in shapes) - padding) for axis in (1, 2))
    x, bias, dy, *cores = draw((5, inputs), (outputs,), (5, outputs), *shapes)
    weight = kronecker_sum(cores)[:outputs, :inputs]
    assert_close(to_matrix(cores, (outputs, inputs)), weight)
    expected = F.linear(x, weight, bias)
    gradients = torch.autograd.grad(expected, [x, bias, *cores], dy)
    candidates = list(sweeps(shapes, 5, True, CPU_LIMITS))
    assert candidates
    for _, sweep in candidates:
        y = contract(cores, sweep._replace(chunk=chunk), x, bias, outputs)
        assert y.is_contiguous()
        assert_close(y, expected)
        assert_close(torch.autograd.grad(y, [x, bias, *cores], dy), gradients)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(chains(), st.integers(0, 2), st.sampled_from([1, 2, 5]))
def test_every_sweep_has_the_values_and_gradients_of_the_matrix(shapes, padding, chunk):
    assert_every_sweep_is_the_matrix(shapes, padding, chunk)


@pytest.mark.parametrize("chunk", [2, 5])
def test_wide_cores_whose_steps_transpose_the_state(chunk):
    assert_every_sweep_is_the_matrix(((1, 2, 2, 6), (6, 6, 6, 6), (6, 2, 2, 1)), 0, chunk)


@pytest.mark.parametrize("chunk", [2, 5])
def test_complex_sweeps_have_the_gradients_of_the_matrix(chunk):
    shapes = ((1, 2, 2, 6), (6, 6, 6, 6), (6, 2, 2, 1))
    sizes = [(5, 24), (24,), (5, 24), *shapes]
    x, bias, dy, *cores = (torch.randn(s, dtype=torch.cdouble, requires_grad=True) for s in sizes)
    expected = torch.autograd.grad(F.linear(x, to_matrix(cores), bias), [x, bias, *cores], dy)
    for _, sweep in sweeps(shapes, 5, True, CPU_LIMITS):
        y = contract(cores, sweep._replace(chunk=chunk), x, bias, 24)
        assert_close(torch.autograd.grad(y, [x, bias, *cores], dy), expected)


def test_cores_that_form_no_chain_are_refused():
    with pytest.raises(InputError, match="no MPO"):
        to_matrix(draw((1, 2, 2, 3), (2, 2, 2, 1)))


SHAPES = ((1, 2, 3, 2), (2, 3, 2, 1))


@pytest.fixture(params=[2, 5], ids=["in chunks", "at once"])
def direct(request):
    sweep = next(sweeps(SHAPES, 5, True, CPU_LIMITS))[1]._replace(chunk=request.param)
    return lambda x, bias, *cores: contract(cores, sweep, x, bias, 6)


def dense(x, bias, *cores):
    return F.linear(x, to_matrix(cores), bias)


def test_second_derivatives(direct):
    assert torch.autograd.gradgradcheck(direct, draw((5, 6), (6,), *SHAPES), fast_mode=True)


@pytest.mark.parametrize("trained", range(4))
def test_gradient_of_one_argument_alone(direct, trained):
    args = [t.requires_grad_(n == trained) for n, t in enumerate(draw((5, 6), (6,), *SHAPES))]
    assert_close(*(torch.autograd.grad(f(*args).sum(), args[trained]) for f in (direct, dense)))


def test_no_bias_strided_input_and_writing_to_the_output(direct):
    x, *cores = draw((6, 1, 5), *SHAPES)
    results = [f(x.permute(2, 1, 0), None, *cores).relu_() for f in (direct, dense)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(y.sum(), [x, *cores]) for y in results))


def test_gradients_for_each_sample(direct):
    x, bias, *cores = draw((3, 5, 6), (6,), *SHAPES)

    def gradients(f):
        loss = torch.func.grad(lambda x, *cores: f(x, bias, *cores).square().sum(), (0, 1, 2))
        return torch.vmap(loss, (0, None, None))(x, *cores)

    assert_close(gradients(direct), gradients(dense))


def test_autocast(direct):
    args = draw((5, 6), (6,), *SHAPES, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        y = direct(*args)
    assert y.dtype == torch.bfloat16
    gradients = [torch.autograd.grad(result.sum(), args) for result in (y, dense(*args))]
    assert_close(*gradients, rtol=0.03, atol=0.15)


def test_compile(direct):
    torch.compiler.reset()
    args = draw((5, 6), (6,), *SHAPES)
    results = torch.compile(direct, backend="aot_eager", fullgraph=True)(*args), dense(*args)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(y.sum(), args) for y in results))


class Sizes(TorchDispatchMode):
    """Notes the bytes behind every tensor that an operation returns."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.seen.add(result.untyped_storage().nbytes())
        return result


@pytest.mark.parametrize("modes", [None, (256, 256)])
def test_huge_layer_forms_nothing_near_its_matrix(modes):
    layer = MPOLinear(65_536, 65_536, 16, out_modes=modes, in_modes=modes, device="meta")
    with Sizes() as sizes:
        layer(torch.empty(16, 65_536, device="meta", requires_grad=True)).sum().backward()
    assert max(sizes.seen) <= 4 * 65_536**2 / 50


def test_large_batch_has_bounded_states_and_saves_only_its_input():
    layer = MPOLinear(64, 64, 64, out_modes=(8, 8), in_modes=(8, 8), path="direct")
    x, saved = torch.randn(4096, 64, requires_grad=True), []
    assert x.numel() * 64 > 2 * CPU_LIMITS.at_once
    note = torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t)
    with Sizes() as sizes, note:
        layer(x).sum().backward()
    assert max(sizes.seen) <= 4 * CPU_LIMITS.at_once
    assert x.numel() <= sum(t.numel() for t in saved) < 2 * x.numel()
