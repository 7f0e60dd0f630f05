"""A `Quantised` weight in ONNX: its rows, and its products in onnxruntime's integer operators.

MatMulIntegerToFloat is the fastest on many tokens. It needs int8, which the graph makes of the
packed codes as it loads. MatMulNBits reads packed codes, and is the fastest on one token.
"""

from math import ceil

import onnx_ir as ir
import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.exporters.onnx.activations import Activations
from pympo.exporters.onnx.graph import Builder
from pympo.nn.formats import Quantised
from pympo.nn.formats.decoding import unpacked
from pympo.nn.formats.quantised import INT8_BOUND, packed

_BLOCK_SIZES = (256, 128, 64, 32, 16)  # all that MatMulNBits takes
_INT8, _UINT8, _INT32 = ir.DataType.INT8, ir.DataType.UINT8, ir.DataType.INT32
_SIGN_BIT = torch.tensor(128, dtype=torch.uint8)
_TINY = 1e-30  # keeps a token of zeros from being divided by 0
_ONE_SIDED = {"Relu": (0, _TINY), "Gelu": (32, 1.2)}
"""The zero point after each, and the least peak at which that reaches down to −0.17 for GELU."""


def has_int8_rows(form: Quantised) -> bool:
    """Whether it is an int8 matrix with one scale for each row."""
    return form.bits == 8 and form.group == form.shape[1]


def becomes_int8(form: Quantised) -> bool:
    return has_int8_rows(form) or (form.bits <= 6 and form.fits_int8)


def has_blocks(form: Quantised) -> bool:
    """Whether MatMulNBits can multiply by it."""
    return has_int8_rows(form) or (form.bits != 7 and form.group in _BLOCK_SIZES)


def rows(g: Builder, form: Quantised, ids: ir.Value) -> ir.Value:
    """W[ids]."""
    spacing = _spacing(g, form, ids)
    if has_int8_rows(form):
        return g("Mul", g.float32(g("Gather", _int8_rows(form), ids)), spacing)
    codes = _unpacked(g, g("Gather", form.codes, ids), form.group, form.bits)
    levels = g("Sub", g.float32(codes), form.zero_point)
    found = g("Flatten", g("Mul", levels, g("Unsqueeze", spacing, [2])))
    return g("Slice", found, [0], [form.shape[1]], [1]) if form.shape[1] % form.group else found


def times_int8_rows(g: Builder, x: ir.Value, form: Quantised, how: Activations) -> ir.Value:
    """x W, and not x Wᵀ. W = diag(s) Q, so x W = (x diag(s)) Q, and Q stays in integers."""
    scaled = g("Mul", x, g("Transpose", _spacing(g, form)))
    integers = g("Transpose", _int8_rows(form))
    return _int8_in_blocks(g, scaled, integers, form.shape[::-1], g.constant(1.0), None, how)


def in_fixed_range(
    g: Builder, x: ir.Value, form: Quantised, bias: Tensor | None, low: float, high: float
) -> ir.Value:
    """x Wᵀ + bias, where x ≈ s (q − z) and q spans 0 to 255 between `low` and `high`."""
    step = (high - low) / 255
    zero = torch.tensor(round(-low / step), dtype=torch.uint8)
    q, (integers, scales) = g("QuantizeLinear", x, step, zero), _as_int8(g, form)
    return g("MatMulIntegerToFloat", q, integers, step, scales, zero, None, g.float32(bias))


def per_token(g: Builder, x: ir.Value, form: Quantised, bias: Tensor | None) -> ir.Value:
    """x Wᵀ + bias, where x ≈ s (q − z) with a step s for each token, and q between 0 and 255.

    onnxruntime's product takes one zero point z for all tokens. That is the middle of the range,
    unless x comes from a function that is never far below 0.
    """
    source, high = x.producer(), g("ReduceMax", x, [-1])
    if source is not None and source.op_type in _ONE_SIDED:
        z, lowest = _ONE_SIDED[source.op_type]
        peak = g("Max", high, lowest)
    else:
        z, peak = 128, g("Max", high, g("Neg", g("ReduceMin", x, [-1])), _TINY)
    step, zero = g("Div", peak, 255.0 - z), torch.tensor(z, dtype=torch.uint8)
    zeros = g("Expand", zero, g("Shape", step))
    q = g("QuantizeLinear", x, step, zeros, axis=-1, block_size=form.shape[1])
    integers, scales = _as_int8(g, form)
    return g.add(g("Mul", g("MatMulIntegerToFloat", q, integers, 1.0, scales, zero), step), bias)


def in_blocks(
    g: Builder, x: ir.Value, form: Quantised, bias: Tensor | None, how: Activations
) -> ir.Value:
    """x Wᵀ + bias by MatMulNBits. Other bits become 4 or 8, for which every CPU has a kernel."""
    spacing = _spacing(g, form)
    if has_int8_rows(form):
        return _int8_in_blocks(g, x, g.constant(_int8_rows(form)), form.shape, spacing, bias, how)
    if form.bits in (5, 6):
        codes = _unpacked(g, g.constant(form.codes), form.group, form.bits)
        codes = g("Add", codes, _uint8(128 - int(form.zero_point)))
        return _matmul_nbits(g, x, codes, spacing, bias, form.shape, 8, form.group, how)
    codes = g.constant(form.codes) if form.bits >= 4 else _in_four_bits(g, form)
    spacing = g("Mul", spacing, 0.5) if form.bits == 2 else spacing
    return _matmul_nbits(g, x, codes, spacing, bias, form.shape, max(form.bits, 4), form.group, how)


def _in_four_bits(g: Builder, form: Quantised) -> ir.Value:
    """Codes for the same levels, or at 2 bits for twice those. A tied table shares the stream."""
    places = _int32([[1, 0], [16, 0], [0, 1], [0, 16]])
    pairs = g("MatMul", g("Add", _level_table(g, form.bits), _int32(8)), places)
    codes = g("Gather", g("Cast", pairs, to=_UINT8), _in_fours(g, form.codes, form.bits))
    return g("Reshape", codes, [form.shape[0], -1, form.group // 2])


def _unpacked(g: Builder, stream: ir.Value, count: int, bits: int) -> ir.Value:
    """(…, …, bytes) → uint8 (…, …, count). Each is cut from the bytes where it starts and ends."""
    starts = g("Range", 0, count * bits, bits)

    def part(place: ir.Value, shifts: ir.Value, direction: str) -> ir.Value:
        found = g("Gather", stream, g("Div", place, 8), axis=2)
        return g("BitShift", found, g("Cast", g("Mod", shifts, 8), to=_UINT8), direction=direction)

    codes = part(starts, starts, "RIGHT")
    if 8 % bits:
        codes = g("BitwiseOr", codes, part(g("Add", starts, bits - 1), g("Neg", starts), "LEFT"))
    return g("BitwiseAnd", codes, _uint8(2**bits - 1))


def _as_int8(g: Builder, form: Quantised) -> tuple[ir.Value, ir.Value]:
    """Integers (in, out) and scales (out,) whose product is Wᵀ, and which no CPU can overflow.

    onnxruntime keeps every step of the decoding until it has loaded the file, so there are few.
    """
    if has_int8_rows(form):
        matrix, scales = _without_saturation(form)
        return g.constant(matrix.T), g.constant(scales)
    (out, columns), bits, padding = form.shape, form.bits, (0, -form.shape[0] % 8)
    codes = F.pad(unpacked(form.codes.cpu(), bits).permute(1, 2, 0), padding)
    steps = F.pad(form.steps.cpu().T, padding)[:, None]
    if bits == 4:
        levels = g("Cast", g.nibbles(codes ^ 8, ir.DataType.INT4), to=_INT8)
    elif bits > 4:
        wide = _unpacked(g, g.constant(packed(codes, bits)), codes.shape[2], bits)
        levels = g(
            "Sub", g("Cast", wide, to=_INT8), torch.tensor(2 ** (bits - 1), dtype=torch.int8)
        )
    else:
        fours = _in_fours(g, packed(codes, bits), bits)
        levels = g("Gather", g("Cast", _level_table(g, bits), to=_INT8), fours)
        steps = steps.unflatten(2, (-1, 4) if bits == 2 else (-1, 2, 4))
    integers = g("Reshape", g("Mul", levels, steps), [-1, codes.shape[2]])
    if codes.numel() > out * columns:
        integers = g("Slice", integers, [0, 0], [columns, out])
    unit = form.unit / 2 if form.bits == 2 else form.unit
    return integers, g("Mul", g("Expand", g.float32(form.scales), [out]), unit)


def _in_fours(g: Builder, stream: Tensor, bits: int) -> ir.Value:
    """Each four codes as one number: (…, n) → (…, n) at 2 bits, and (…, n / 3, 2) at 3."""
    if bits == 2:
        return g("Cast", stream, to=_INT32)
    triples = g("Cast", g("Reshape", stream, [0, 0, -1, 3]), to=_INT32)
    words = g("MatMul", triples, _int32([[1], [2**8], [2**16]]))
    return g("Mod", g("Div", words, _int32([1, 2**12])), _int32(2**12))


def _level_table(g: Builder, bits: int) -> ir.Value:
    """(16^bits, 4): code − zero for each number of `_in_fours`. At 2 bits it is doubled."""
    numbers = g("Unsqueeze", g("Range", _int32(0), _int32(16**bits), _int32(1)), [1])
    codes = g(
        "Mod", g("Div", numbers, _int32([2 ** (bits * k) for k in range(4)])), _int32(2**bits)
    )
    return g("Sub", codes, _int32(4)) if bits == 3 else g("Sub", g("Add", codes, codes), _int32(3))


def _without_saturation(form: Quantised) -> tuple[Tensor, Tensor]:
    """Int8 rows and their scales, each rounded again on a grid that is just coarse enough.

    It suffices that the mean of each pair w[2k], w[2k+1] is within `INT8_BOUND`.
    """
    levels = _int8_rows(form).float()
    pairs = F.pad(levels, (0, form.shape[1] % 2)).unflatten(1, (-1, 2)).sum(2)
    coarser = (pairs.abs().amax(1) / (2 * INT8_BOUND - 1)).clamp(min=1)  # rounding adds up to 1
    spacing = (form.steps[:, 0] * form.scales.float() * form.unit).cpu()
    return (levels / coarser[:, None]).round().to(torch.int8), spacing * coarser


def _int8_in_blocks(
    g: Builder,
    x: ir.Value,
    integers: ir.Value,
    shape: tuple[int, int],
    scales: ir.Value,
    bias: Tensor | None,
    how: Activations,
) -> ir.Value:
    """x (diag(scales) integers)ᵀ + bias, with the int8 matrix cut into MatMulNBits' blocks."""
    out, columns = shape
    block = next((size for size in (128, 64) if columns % size == 0), 32)
    codes = g("BitwiseXor", g("Cast", integers, to=_UINT8), _SIGN_BIT)
    if columns % block:
        codes = g("Pad", codes, [0, -columns % block], _SIGN_BIT, [-1])
    scales = g("Expand", scales, [out, ceil(columns / block)])
    return _matmul_nbits(
        g, x, g("Reshape", codes, [0, -1, block]), scales, bias, shape, 8, block, how
    )


def _matmul_nbits(
    g: Builder,
    x: ir.Value,
    codes: ir.Value,
    scales: ir.Value,
    bias: Tensor | None,
    shape: tuple[int, int],
    bits: int,
    block: int,
    how: Activations,
) -> ir.Value:
    sizes = {"N": shape[0], "K": shape[1], "bits": bits, "block_size": block}
    sizes["accuracy_level"] = 1 if how is Activations.EXACT else 4  # float32 or int8
    if how is not Activations.TWO_PARTS:
        return g("MatMulNBits", x, codes, scales, None, None, g.float32(bias), **sizes)
    both = g("MatMulNBits", _in_two_parts(g, x, shape[1], block), codes, scales, **sizes)
    return g.add(g("ReduceSum", both, [0], keepdims=0), bias)


def _in_two_parts(g: Builder, x: ir.Value, width: int, block: int) -> ir.Value:
    """(…, width) → (2, …, width): x as MatMulNBits would round it, and the rest."""
    padded = g("Pad", x, [0, -width % block], None, [-1]) if width % block else x
    blocks = g("Reshape", padded, [-1, block])
    step = g("Div", g("Max", g("ReduceMax", g("Abs", blocks), [1]), _TINY), 127.0)
    coarse = g("Reshape", g("Mul", g("Round", g("Div", blocks, step)), step), g("Shape", padded))
    coarse = g("Slice", coarse, [0], [width], [-1]) if width % block else coarse
    return g.concat([g("Unsqueeze", part, [0]) for part in (coarse, g("Sub", x, coarse))], 0)


def _spacing(g: Builder, form: Quantised, ids: ir.Value | None = None) -> ir.Value:
    """(rows, groups): the distance between two levels, in all rows or in those of `ids`."""
    steps, scales = g.constant(form.steps), g.constant(form.scales[:, None])
    if ids is not None:
        steps = g("Gather", steps, ids)
        scales = g("Gather", scales, ids) if len(form.scales) > 1 else scales
    return g("Mul", g.float32(steps), g("Mul", g.float32(scales), form.unit))


def _int8_rows(form: Quantised) -> Tensor:
    """code − 128. onnxruntime multiplies by int8 twice as fast as by uint8."""
    return (form.codes[:, 0].cpu() ^ _SIGN_BIT).view(torch.int8)


def _uint8(number: int) -> Tensor:
    return torch.tensor(number, dtype=torch.uint8)


def _int32(numbers: object) -> Tensor:
    return torch.tensor(numbers, dtype=torch.int32)
