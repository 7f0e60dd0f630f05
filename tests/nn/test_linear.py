import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close

from pympo import InputError, MPOLinear, to_matrix


@pytest.fixture(params=["direct", "dense"])
def make(request):
    torch.manual_seed(0)
    return partial(MPOLinear, path=request.param)


def size(module):
    return sum(p.numel() for p in module.parameters())


def test_core_gradients_follow_the_environment_formula(make):
    layer = make(24, 30, [3, 4], out_modes=(2, 3, 5), in_modes=(4, 3, 2), dtype=torch.float64)
    x, dy = torch.randn(7, 24).double(), torch.randn(7, 30).double()
    layer(x).backward(dy)
    dW = (dy.T @ x).reshape(2, 3, 5, 4, 3, 2)
    A, B, C = layer.cores[0][0], layer.cores[1], layer.cores[2][..., 0]
    left, right = torch.einsum("ila,ajmb->iljmb", A, B), torch.einsum("ajmb,bkn->ajmkn", B, C)
    assert_close(layer.cores[0].grad[0], torch.einsum("ijklmn,ajmkn->ila", dW, right))
    assert_close(layer.cores[1].grad, torch.einsum("ila,ijklmn,bkn->ajmb", A, dW, C))
    assert_close(layer.cores[2].grad[..., 0], torch.einsum("iljmb,ijklmn->bkn", left, dW))


@pytest.mark.parametrize("shape", [(128, 128), (128, 512), (67, 127)])
def test_fresh_weight_has_the_scale_of_nn_linear(shape):
    ratio = MPOLinear(*shape, 16).weight.std() / nn.Linear(*shape).weight.std()
    assert 0.85 < ratio < 1.15


@pytest.mark.parametrize(("fan_in", "fan_out"), [(67, 67), (127, 127), (768, 50_257)])
def test_sizes_that_factor_badly_still_compress(fan_in, fan_out):
    layer = MPOLinear(fan_in, fan_out, 8)
    assert size(layer) < fan_in * fan_out / 3
    assert layer(torch.randn(2, fan_in)).shape == (2, fan_out)


def test_chi_is_clamped():
    assert MPOLinear(128, 512, 1000).bonds == (32, 64)


@pytest.mark.parametrize("leading", [(), (0,), (3,), (2, 0, 4), (2, 3, 4)])
def test_any_leading_shape(make, leading):
    layer, x = make(13, 7, 3), torch.randn(*leading, 13)
    assert_close(layer(x), layer.to_linear()(x))


def test_non_contiguous_input(make):
    layer, x = make(12, 8, 3), torch.randn(24, 5, 3).permute(2, 1, 0)[..., ::2]
    assert_close(layer(x), layer(x.contiguous()))


def test_bias_free_stays_bias_free():
    layer = MPOLinear.from_linear(nn.Linear(12, 8, bias=False), chi=2)
    assert layer.bias is None
    assert layer.to_linear().bias is None
    assert set(layer.state_dict()) == {"cores.0", "cores.1"}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_round_trip_keeps_dtype_and_values(dtype):
    linear = nn.Linear(13, 22, dtype=dtype)
    layer = MPOLinear.from_linear(linear, tol=0)
    back = layer.to_linear()
    assert {p.dtype for p in [*layer.parameters(), *back.parameters()]} == {dtype}
    assert_close(back.weight, linear.weight, rtol=0, atol=8 * torch.finfo(dtype).eps)
    assert_close(back.bias, linear.bias)
    assert back.bias.data_ptr() != layer.bias.data_ptr() != linear.bias.data_ptr()


def test_conversion_keeps_frozen_and_eval():
    layer = MPOLinear.from_linear(nn.Linear(8, 8).requires_grad_(False).eval(), chi=2)
    for module in (layer, layer.to_linear()):
        assert not module.training
        assert not any(p.requires_grad for p in module.parameters())


def test_nothing_lands_on_another_device(make):
    made = make(67, 20, 4, device="meta")
    converted = MPOLinear.from_linear(nn.Linear(67, 20, device="meta"), chi=4)
    for layer in (made, converted, made.to_linear()):
        assert all(p.is_meta for p in layer.parameters())
        assert layer(torch.empty(3, 67, device="meta")).is_meta


def test_zero_layer_converts_and_can_learn():
    linear = nn.Linear(8, 8)
    nn.init.zeros_(linear.weight)
    layer = MPOLinear.from_linear(linear, chi=4)
    assert not layer.weight.any()
    layer(torch.randn(3, 8)).sum().backward()
    assert layer.cores[-1].grad.any()


def test_from_linear_needs_a_truncation():
    with pytest.raises(InputError, match="Give chi"):
        MPOLinear.from_linear(nn.Linear(4, 4))


def test_state_dict_with_other_bonds_loads_and_trains(make):
    source, target = make(128, 512, [3, 9]), make(128, 512, 4)
    optimiser, x = torch.optim.SGD(target.parameters(), 0.1), torch.randn(2, 128)
    old_graph = target(x).sum()
    old_graph.backward()
    nn.Sequential(target).load_state_dict(nn.Sequential(source).state_dict())
    assert target.bonds == (3, 9)
    assert_close(target(x), source(x))
    target(x).sum().backward()
    optimiser.step()
    assert not torch.equal(target.weight, source.weight)


def test_state_dict_with_other_modes_is_refused():
    other = MPOLinear(16, 16, 2, out_modes=(2, 8), in_modes=(2, 8))
    with pytest.raises(RuntimeError, match="size mismatch"):
        MPOLinear(16, 16, 2).load_state_dict(other.state_dict())


def test_deepcopy_is_independent(make):
    layer, x = make(12, 8, 3), torch.randn(2, 12)
    before = layer(x)
    twin = copy.deepcopy(layer)
    nn.init.zeros_(layer.cores[0])
    assert_close(twin(x), before)


def test_autocast(make):
    layer, x = make(12, 8, 3), torch.randn(2, 12)
    with torch.autocast("cpu", torch.bfloat16):
        y = layer(x)
    y.sum().backward()
    assert (y.dtype, layer.cores[0].grad.dtype) == (torch.bfloat16, torch.float32)
    assert_close(y.float(), layer(x), rtol=0, atol=0.05)


@pytest.mark.parametrize("path", ["auto", "direct"])
def test_compile_without_graph_breaks(path):
    torch.compiler.reset()
    model = nn.Sequential(
        MPOLinear(13, 512, 3, path=path),
        MPOLinear(512, 128, 2, path=path),
        MPOLinear(128, 512, 16, path=path),
    )
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    for rows, grad in ((2, True), (5, False)):  # the second size is compiled as a symbol
        x = torch.randn(rows, 13)
        with torch.set_grad_enabled(grad):
            assert_close(compiled(x), model(x))


def test_pruned_cores_are_used(make):
    layer, x = make(12, 8, 3), torch.randn(2, 12)
    prune.l1_unstructured(layer.cores, "0", amount=0.5)
    expected = x @ to_matrix(layer.cores).T + layer.bias
    assert_close(layer(x), expected)
    prune.remove(layer.cores, "0")  # registers the core again, after the others
    assert_close(layer(x), expected)


@pytest.mark.parametrize("shape", [(), (2, 24), (12, 1)])
def test_input_of_another_width_is_refused(make, shape):
    with pytest.raises(InputError, match=r"takes \(\.\.\., 12\)"):
        make(12, 8, 3)(torch.zeros(shape))


def test_unknown_path_is_refused():
    with pytest.raises(InputError, match="not 'fast'"):
        MPOLinear(4, 4, 2, path="fast")
    with pytest.raises(InputError, match="not None"):
        MPOLinear(4, 4, 2).path = None


@pytest.mark.parametrize("strict", [False, True])
def test_export_with_a_free_batch_size(strict):
    layer = MPOLinear(512, 512, 2, path="direct")
    free = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(layer, (torch.randn(3, 512),), dynamic_shapes=free, strict=strict)
    for x in (torch.randn(1, 512), torch.randn(70, 512)):
        assert_close(program.module()(x), layer(x))
