"""The ONNX operators that multiply by a weight of each format, or look up its rows.

A format without a rule here is exported through its own `multiply` and `rows`. In a product, x is
(batch, length, in); in a look-up, the ids are (n,). Nodes whose inputs are all constants cost
nothing at run time, because onnxruntime folds them when it loads the file.
"""

from collections.abc import Mapping
from enum import Enum
from functools import singledispatchmethod
from itertools import accumulate
from math import ceil

import onnx_ir as ir
import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.exporters.onnx.graph import Builder
from pympo.exporters.onnx.tracing import PLACEHOLDERS, FormatTracer, Layer
from pympo.nn.formats import (
    Adapted,
    Bands,
    Codebook,
    Dense,
    Factored,
    LowRank,
    Quantised,
    WeightFormat,
)
from pympo.nn.formats.codebook import ENTRIES
from pympo.nn.formats.decoding import CODEBOOK_UNIT, inverse

_BLOCK_SIZES = (256, 128, 64, 32, 16)  # all that MatMulNBits takes


class Activations(Enum):
    """How the input of a product with a quantised weight is rounded to 8 bits.

    No scale spans two tokens, so a text is rounded the same way in any batch.
    """

    PER_TOKEN = "per token"
    """The fastest. Weights of fewer than 8 bits still take `PER_BLOCK`."""
    PER_BLOCK = "per block"
    """With a scale for each block of a token's features."""
    EXACT = "exact"


class Lowering:
    def __init__(self, builder: Builder, tracer: FormatTracer, activations: Activations) -> None:
        self.g, self._tracer, self._activations = builder, tracer, activations

    def replace_placeholders(self, layers: Mapping[str, Layer], vocab_size: int = 0) -> None:
        """A product with as many outputs as the vocabulary is a language model's head."""
        for node in [node for node in self.g.graph if node.domain == PLACEHOLDERS]:
            form, bias = layers[node.attributes["layer"].as_string()]
            (x,) = node.inputs
            assert x is not None
            if node.op_type == "Rows":
                y = self.rows(form, x)
            elif form.shape[0] == vocab_size:
                y = self.g.add(self._multiply_head(form, x), bias)
            else:
                y = self.multiply(form, x, bias)
            (old,) = node.outputs
            if old.is_graph_output():
                y.name, y.type, y.shape = old.name, old.type, old.shape
            old.replace_all_uses_with(y, replace_graph_outputs=True)

    @singledispatchmethod
    def multiply(self, form: WeightFormat, x: ir.Value, bias: Tensor | None = None) -> ir.Value:
        """x Wᵀ + bias."""
        return self.g.add(self._traced(form, "multiply", x), bias)

    @singledispatchmethod
    def rows(self, form: WeightFormat, ids: ir.Value) -> ir.Value:
        """W[ids]."""
        return self._traced(form, "rows", ids)

    def _multiply_head(self, form: WeightFormat, x: ir.Value) -> ir.Value:
        """The last hidden state has a few huge features, beside which 8 bits would lose the rest.

        So it is not rounded, and neither are the strongest directions of a factored band. The weak
        ones, which are most of the work, are.
        """
        exact = Lowering(self.g, self._tracer, Activations.EXACT)
        if self._activations is Activations.PER_TOKEN:  # whose weights a tied table cannot share
            return Lowering(self.g, self._tracer, Activations.PER_BLOCK)._multiply_head(form, x)
        if isinstance(form, Bands):
            return self._joined(form, [self._multiply_head(band, x) for band in form.bands])
        if not isinstance(form, Factored):
            return exact.multiply(form, x)
        return self._through_factors(form, x, None, exact)

    def _traced(self, form: WeightFormat, method: str, x: ir.Value) -> ir.Value:
        graph, tensors = self._tracer.trace(form, method)
        return self.g.inline(graph, [x, *map(self.g.unfoldable, tensors)])

    @multiply.register
    def _multiply_dense(self, form: Dense, x: ir.Value, bias: Tensor | None = None) -> ir.Value:
        """MatMul rather than Gemm, since that is what onnxruntime's quantisers look for."""
        g = self.g
        return g.add(g("MatMul", x, g.float32(g.transposed(form.entries))), bias)

    @rows.register
    def _rows_dense(self, form: Dense, ids: ir.Value) -> ir.Value:
        return self.g.float32(self.g("Gather", form.entries, ids))

    @multiply.register
    def _multiply_low_rank(
        self, form: LowRank, x: ir.Value, bias: Tensor | None = None
    ) -> ir.Value:
        g, (left, right) = self.g, self._factors(form)
        z = g("MatMul", x, g("Transpose", right))
        return g.add(g("MatMul", z, g("Transpose", left)), bias)

    @rows.register
    def _rows_low_rank(self, form: LowRank, ids: ir.Value) -> ir.Value:
        left, right = self._factors(form)
        return self.g("MatMul", self.g("Gather", left, ids), right)

    def _factors(self, form: LowRank) -> tuple[ir.Value, ir.Value]:
        """`form.factors()`. In onnxruntime the identity is cheaper than permuting activations."""
        g, basis, rank = self.g, self.g.float32(form.basis), len(form.basis)
        identity = g("EyeLike", g("ConstantOfShape", [rank, rank]))
        stacked = g.concat([identity, g.float32(form.coefficients)], axis=0)
        if hasattr(form, "out_order"):
            return g("Gather", stacked, form.out_order), basis
        return g("Transpose", basis), g("Transpose", g("Gather", stacked, inverse(form.in_order)))

    @multiply.register
    def _multiply_factored(
        self, form: Factored, x: ir.Value, bias: Tensor | None = None
    ) -> ir.Value:
        return self._through_factors(form, x, bias, self)

    def _through_factors(
        self, form: Factored, x: ir.Value, bias: Tensor | None, strong: "Lowering"
    ) -> ir.Value:
        """`strong` makes the products with the right factor and with the first left one."""
        g, ranks = self.g, [left.shape[1] for left in form.lefts]
        parts = g.split(strong.multiply(form.right, x), ranks, len(ranks), axis=-1)
        y = strong.multiply(form.lefts[0], parts[0], bias)
        for left, z in zip(form.lefts[1:], parts[1:], strict=True):
            y = g("Add", y, self.multiply(left, z))
        if len(form.offset):
            y = g("Add", y, g("MatMul", x, g("Unsqueeze", g.float32(form.offset), [1])))
        return y

    @rows.register
    def _rows_factored(self, form: Factored, ids: ir.Value) -> ir.Value:
        g, right = self.g, form.right
        left = g.concat([self.rows(each, ids) for each in form.lefts], axis=1)
        if isinstance(right, Quantised) and _has_int8_rows(right):
            # R = diag(s) Q, so L R = (L diag(s)) Q, and Q stays in integers.
            scaled = g("Mul", left, g("Transpose", self._spacing(right)))
            integers = g("Transpose", _int8_rows(right))
            rows = self._int8_in_blocks(scaled, integers, right.shape[::-1], g.constant(1.0))
        else:
            rows = g("MatMul", left, self.rows(right, g("Range", 0, right.shape[0], 1)))
        return g.add(rows, form.offset if len(form.offset) else None)

    @multiply.register
    def _multiply_adapted(self, form: Adapted, x: ir.Value, bias: Tensor | None = None) -> ir.Value:
        g = self.g
        change = g("Mul", self.multiply(form.update, x), g.float32(form.update_scale))
        return g("Add", self.multiply(form.base, x, bias), change)

    @multiply.register
    def _multiply_bands(self, form: Bands, x: ir.Value, bias: Tensor | None = None) -> ir.Value:
        return self.g.add(self._joined(form, [self.multiply(band, x) for band in form.bands]), bias)

    def _joined(self, form: Bands, outputs: list[ir.Value]) -> ir.Value:
        """The bands' outputs, in the order of the rows."""
        g, y = self.g, self.g.concat(outputs, axis=-1)
        if len(form.places):
            y = g("GatherElements", y, g("Expand", form.places, g("Shape", y)), axis=-1)
        return y

    @rows.register
    def _rows_bands(self, form: Bands, ids: ir.Value) -> ir.Value:
        """Sort the ids by band, look each run up in its own band, and undo the sorting."""
        g = self.g
        if len(form.places):
            ids = g("Cast", g("Gather", form.places, ids), to=ir.DataType.INT64)
        edges = torch.tensor([0, *accumulate(band.shape[0] for band in form.bands)])[:, None]
        is_inside = g("Xor", g("Less", ids, edges[:-1]), g("Less", ids, edges[1:]))
        counts = g("ReduceSum", g("Cast", is_inside, to=ir.DataType.INT64), [1], keepdims=0)
        ascending, order = g.node("TopK", [ids, g("Shape", ids)], {"largest": 0}, outputs=2)
        runs = g.split(ascending, counts, len(form.bands), axis=0)
        parts = zip(form.bands, runs, edges, strict=False)
        rows = g.concat([self.rows(band, g("Sub", run, start)) for band, run, start in parts], 0)
        return g("ScatterND", rows, g("Unsqueeze", order, [1]), rows)

    @multiply.register(Codebook)
    def _multiply_decoded(
        self, form: WeightFormat, x: ir.Value, bias: Tensor | None = None
    ) -> ir.Value:
        """Where onnxruntime has no product, the matrix is decoded anew in each run."""
        g = self.g
        matrix = self.rows(form, g("Range", g.unfoldable_zero(), form.shape[0], 1))
        return g.add(g("MatMul", x, g("Transpose", matrix)), bias)

    @rows.register
    def _rows_codebook(self, form: Codebook, ids: ir.Value) -> ir.Value:
        g = self.g
        codes = g("Cast", g("Gather", form.codes, ids), to=ir.DataType.INT64)
        entries = g("Add", codes, g("Range", 0, ENTRIES * len(form.scales), ENTRIES))
        parts = g.float32(g("Gather", form.centroids.flatten(0, 1), entries))
        steps = g.float32(g("Gather", form.steps[:, None, None], ids))
        sizes = g("Mul", steps, form.scales.float()[:, None] * CODEBOOK_UNIT)
        return g("Flatten", g("Mul", parts, sizes))

    @multiply.register
    def _multiply_quantised(
        self, form: Quantised, x: ir.Value, bias: Tensor | None = None
    ) -> ir.Value:
        g, spacing = self.g, self._spacing(form)
        if _has_int8_rows(form):
            if self._activations is Activations.PER_TOKEN:
                return g.add(self._int8_per_token(x, form), bias)
            integers = g.constant(_int8_rows(form))
            return self._int8_in_blocks(x, integers, form.shape, spacing, bias)
        if form.group not in _BLOCK_SIZES:
            return self._multiply_decoded(form, x, bias)
        codes = g.constant(form.codes)
        y = self._matmul_nbits(x, codes, spacing, bias, form.shape, form.bits, form.group)
        if shift := 2 ** (form.bits - 1) - form.zero_point:
            # The fast kernels take only whole zero points, so the rest multiplies each group's sum.
            padded = g("Pad", x, [0, -form.shape[1] % form.group], None, [-1])
            sums = g("ReduceSum", g("Reshape", padded, [0, 0, -1, form.group]), [3], keepdims=0)
            y = g("Add", y, g("MatMul", sums, g("Transpose", g("Mul", spacing, shift))))
        return y

    @rows.register
    def _rows_quantised(self, form: Quantised, ids: ir.Value) -> ir.Value:
        g, spacing, groups = self.g, self._spacing(form, ids), form.steps.shape[1]
        if _has_int8_rows(form):
            return g("Mul", g.float32(g("Gather", _int8_rows(form), ids)), spacing)
        shifts = torch.arange(0, 8, form.bits, dtype=torch.uint8)
        packed = g("Unsqueeze", g("Gather", form.codes, ids), [3])
        shifted = g("BitShift", packed, shifts, direction="RIGHT")
        codes = g("BitwiseAnd", shifted, shifts.new_tensor(2**form.bits - 1))
        levels = g("Sub", g.float32(g("Reshape", codes, [0, groups, form.group])), form.zero_point)
        rows = g("Flatten", g("Mul", levels, g("Unsqueeze", spacing, [2])))
        return g("Slice", rows, [0], [form.shape[1]], [1]) if form.shape[1] % form.group else rows

    def _spacing(self, form: Quantised, ids: ir.Value | None = None) -> ir.Value:
        """(rows, groups): the distance between two levels, in all rows or in those of `ids`."""
        g = self.g
        steps, scales = g.constant(form.steps), g.constant(form.scales[:, None])
        if ids is not None:
            steps = g("Gather", steps, ids)
            scales = g("Gather", scales, ids) if len(form.scales) > 1 else scales
        return g("Mul", g.float32(steps), g("Mul", g.float32(scales), form.unit))

    def _int8_per_token(self, x: ir.Value, form: Quantised) -> ir.Value:
        """x Wᵀ ≈ s (q Wᵀ − z 1 Wᵀ), where x ≈ s (q − z) and q spans 0 to 255 in each token.

        onnxruntime's product takes only one zero point z for all tokens, so it is applied after.
        """
        g, (integers, scales), width = self.g, _without_saturation(form), form.shape[1]

        def product(q: ir.Value) -> ir.Value:
            return g("MatMulIntegerToFloat", q, integers.T, 1.0, scales)

        low = g("Min", g("ReduceMin", x, [-1]), 0.0)
        high = g("Max", g("ReduceMax", x, [-1]), _TINY)
        step = g("Div", g("Sub", high, low), 255.0)
        zero = g("Round", g("Neg", g("Div", low, step)))
        q = g("QuantizeLinear", x, step, g("Cast", zero, to=_UINT8), axis=-1, block_size=width)
        row_sums = product(g("Expand", torch.tensor(1, dtype=torch.uint8), [1, width]))
        return g("Mul", g("Sub", product(q), g("Mul", zero, row_sums)), step)

    def _int8_in_blocks(
        self,
        x: ir.Value,
        integers: ir.Value,
        shape: tuple[int, int],
        scales: ir.Value,
        bias: Tensor | None = None,
    ) -> ir.Value:
        """x (diag(scales) integers)ᵀ + bias, with the int8 matrix cut into MatMulNBits' blocks."""
        g, (rows, columns) = self.g, shape
        block = next((size for size in (128, 64) if columns % size == 0), 32)
        blocks = ceil(columns / block)
        codes = g("BitwiseXor", g("Cast", integers, to=_UINT8), _SIGN_BIT)
        if columns % block:
            codes = g("Pad", codes, [0, -columns % block], _SIGN_BIT, [-1])
        codes, scales = g("Reshape", codes, [0, -1, block]), g("Expand", scales, [rows, blocks])
        return self._matmul_nbits(x, codes, scales, bias, shape, 8, block)

    def _matmul_nbits(
        self,
        x: ir.Value,
        codes: ir.Value,
        scales: ir.Value,
        bias: Tensor | None,
        shape: tuple[int, int],
        bits: int,
        block: int,
    ) -> ir.Value:
        level = 1 if self._activations is Activations.EXACT else 4  # float32 or int8
        sizes = {"N": shape[0], "K": shape[1], "bits": bits, "block_size": block}
        operands = x, codes, scales, None, None, self.g.float32(bias)
        return self.g("MatMulNBits", *operands, **sizes, accuracy_level=level)


_UINT8 = ir.DataType.UINT8
_SIGN_BIT = torch.tensor(128, dtype=torch.uint8)
_TINY = 1e-30  # keeps a token of zeros from being divided by 0


def _has_int8_rows(form: Quantised) -> bool:
    """Whether it is an int8 matrix with one scale for each row."""
    return form.bits == 8 and form.group == form.shape[1]


def _int8_rows(form: Quantised) -> Tensor:
    """code − 128. onnxruntime multiplies by int8 twice as fast as by uint8."""
    return (form.codes[:, 0].cpu() ^ _SIGN_BIT).view(torch.int8)


def _without_saturation(form: Quantised) -> tuple[Tensor, Tensor]:
    """Integers (rows, columns) and scales (rows,) whose product no CPU can overflow.

    Without VNNI, x86 adds each pair a[2k] w[2k] + a[2k+1] w[2k+1] in 16 bits, with a ≤ 255. That
    is safe if |w[2k] + w[2k+1]| ≤ 128, so each row is rounded again on a grid just coarse enough.
    """
    levels = _int8_rows(form).float()
    pairs = F.pad(levels, (0, form.shape[1] % 2)).unflatten(1, (-1, 2)).sum(2)
    coarser = (pairs.abs().amax(1) / 127).clamp(min=1)  # rounding a pair adds at most 1
    spacing = (form.steps[:, 0] * form.scales.float() * form.unit).cpu()
    return (levels / coarser[:, None]).round().to(torch.int8), spacing * coarser
