"""Rounded matrices at every number of bits, and their products with a few rows."""

import gc
import weakref
from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from pympo.errors import InputError
from pympo.nn.formats import Quantised
from pympo.nn.formats.decoding import unpacked
from pympo.nn.formats.quantised import packed


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.overloadpacket.__name__)
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("bits", range(2, 9))
def test_codes_are_a_stream_of_bits_from_the_lowest_up(bits):
    codes = torch.randint(2**bits, (16,))
    stream = sum(code << bits * k for k, code in enumerate(codes.tolist()))
    assert bytes(packed(codes, bits).tolist()) == stream.to_bytes(2 * bits, "little")
    assert unpacked(packed(codes, bits), bits).tolist() == codes.tolist()


def test_each_bit_about_halves_the_error():
    matrix = torch.randn(64, 200)
    forms = [Quantised.from_matrix(matrix, bits, 64) for bits in range(2, 8)]
    errors = torch.stack([(form.matrix() - matrix).norm() for form in forms])
    assert ((errors[:-1] / errors[1:] - 1.9).abs() < 0.25).all()


def test_codes_that_end_within_a_number_are_refused():
    tensors = Quantised.from_matrix(torch.randn(4, 32), 4, 32).state_dict()
    with pytest.raises(InputError, match="damaged"):
        Quantised.from_tensors(tensors | {"grid": torch.tensor([32, 3], dtype=torch.int32)})


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_a_grid_for_int8_costs_little(bits):
    matrix = torch.randn(64, 384)
    free, bound = (Quantised.from_matrix(matrix, bits, in_int8=each) for each in (False, True))
    assert bound.fits_int8 and not free.fits_int8
    assert (bound.matrix() - matrix).norm() < 1.03 * (free.matrix() - matrix).norm()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("bits", [2, 3, 4, 5, 8])
@pytest.mark.parametrize(("shape", "group"), [((96, 128), 64), ((37, 75), 32), ((5, 48), 16)])
@torch.no_grad()
def test_a_few_rows_give_the_product_of_the_matrix(dtype, bits, shape, group):
    form = Quantised.from_matrix(torch.randn(shape), bits, group, row_scales=bits != 2).to(dtype)
    x, bias = torch.randn(2, 3, shape[1] + 1).to(dtype)[..., 1:], torch.randn(shape[0]).to(dtype)
    expected = x.double() @ deepcopy(form).double().matrix().T + bias
    y = form.multiply(x, bias)
    assert (y.dtype, y.shape, y.is_contiguous()) == (dtype, expected.shape, True)
    assert (y - expected).norm() < 4 * torch.finfo(dtype).eps * expected.norm()


@pytest.mark.parametrize(
    ("bits", "kernel"),
    [
        (2, "_weight_int4pack_mm_for_cpu"),
        (4, "_weight_int4pack_mm_for_cpu"),
        (8, "_weight_int8pack_mm"),
    ],
)
@torch.no_grad()
def test_bfloat16_takes_torchs_packed_products(bits, kernel):
    form = Quantised.from_matrix(torch.randn(40, 128), bits).bfloat16()
    with Operators() as seen:
        form.multiply(torch.randn(1, 128).bfloat16())
    assert kernel in seen.names and "mm" not in seen.names


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_kernels_copy_follows_the_weights(mode):
    x = torch.randn(2, 64)
    form, other = (Quantised.from_matrix(torch.randn(16, 64), 4, 32) for _ in range(2))
    with mode():
        form.multiply(x)
    form.load_state_dict(other.state_dict())
    form.scales.data *= 2
    with mode():
        assert_close(form.multiply(x), 2 * x @ other.matrix().T)
    codes = weakref.ref(form.codes)
    del form
    gc.collect()
    assert codes() is None


def test_scales_and_inputs_keep_their_gradients():
    form, x = Quantised.from_matrix(torch.randn(16, 64), 4, 32), torch.randn(2, 64)
    for wanted in ([form.scales], [form.scales, x]):
        x.requires_grad = len(wanted) == 2
        ours, exact = (y.square().sum() for y in (form.multiply(x), x @ form.matrix().T))
        assert_close(*(torch.autograd.grad(y, wanted) for y in (ours, exact)), atol=1e-3, rtol=1e-4)
