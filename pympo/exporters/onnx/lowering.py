"""The ONNX operators that multiply by a weight of each format, or look up its rows.

A format without a rule here is exported through its own `multiply` and `rows`. In a product, x is
(batch, length, in); in a look-up, the ids are (n,). Nodes whose inputs are all constants cost
nothing at run time, because onnxruntime folds them when it loads the file.
"""

from collections.abc import Mapping
from functools import singledispatchmethod
from itertools import accumulate

import onnx_ir as ir
import torch
from torch import Tensor

from pympo.exporters.onnx import rounded
from pympo.exporters.onnx.activations import Activations, Plan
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
from pympo.nn.formats.decoding import CODEBOOK_UNIT, inverse, unpacked
from pympo.nn.formats.network_slice import with_float_cores
from pympo.nn.formats.rounded_mpo import RoundedTensors

_ON_INT8 = Activations.MIXED, Activations.PER_TOKEN


class Lowering:
    def __init__(
        self,
        builder: Builder,
        tracer: FormatTracer,
        activations: Activations,
        plan: Plan | None = None,
    ) -> None:
        self.g, self._tracer, self._activations = builder, tracer, activations
        self._plan = plan or {}
        self._cores: dict[RoundedTensors, list[ir.Value]] = {}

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

        So it is rounded in two parts, and so are the strongest directions of a factored band. The
        weak ones, which are most of the work, are rounded once. A head never becomes int8, since a
        tied table could not share those weights.
        """
        if self._activations is Activations.EXACT:
            return self.multiply(form, x)
        exact = Lowering(self.g, self._tracer, Activations.TWO_PARTS)
        if self._activations in _ON_INT8:
            return Lowering(self.g, self._tracer, Activations.PER_BLOCK)._multiply_head(form, x)
        if isinstance(form, Bands):
            return self._joined(form, [self._multiply_head(band, x) for band in form.bands])
        if not isinstance(form, Factored):
            return exact.multiply(form, x)
        return self._through_factors(form, x, None, exact)

    def _traced(self, form: WeightFormat, method: str, x: ir.Value) -> ir.Value:
        """Rounded cores are decoded by our own operators, and then contracted as float ones are."""
        form, parts = with_float_cores(form)
        graph, tensors = self._tracer.trace(form, method)
        cores = [] if parts is None else self._decoded_cores(parts)
        return self.g.inline(graph, [x, *cores, *map(self.g.unfoldable, tensors[len(cores) :])])

    def _decoded_cores(self, parts: RoundedTensors) -> list[ir.Value]:
        """They are decoded anew in each run, once for all the layers of a network."""
        g = self.g
        if parts not in self._cores:
            ids = (g("Range", g.unfoldable_zero(), part.shape[0], 1) for part in parts)
            pairs = zip(map(self.rows, parts, ids), parts.shapes, strict=True)
            self._cores[parts] = [g("Reshape", matrix, list(shape)) for matrix, shape in pairs]
        return self._cores[parts]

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
        if isinstance(right, Quantised) and rounded.has_int8_rows(right):
            rows = rounded.times_int8_rows(g, left, right, self._activations)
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
            y = g("GatherElements", y, g("Expand", self._places(form), g("Shape", y)), axis=-1)
        return y

    def _places(self, form: Bands) -> ir.Value:
        """`form.index`. TopK keeps equal values in their order, so it sorts rows by their band."""
        g, rows = self.g, form.shape[0]
        if form.places.dtype != torch.uint8:
            return g.constant(form.places)
        labels = g.nibbles(unpacked(form.places.cpu(), 4)[:rows], ir.DataType.UINT4)
        keys = g("Cast", labels, to=ir.DataType.INT32)
        order = g.node("TopK", [keys, [rows]], {"largest": 0}, outputs=2)[1]
        return g("ScatterElements", order, order, g("Range", 0, rows, 1))

    @rows.register
    def _rows_bands(self, form: Bands, ids: ir.Value) -> ir.Value:
        """Sort the ids by band, look each run up in its own band, and undo the sorting."""
        g = self.g
        if len(form.places):
            ids = g("Cast", g("Gather", self._places(form), ids), to=ir.DataType.INT64)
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
        way = self._plan.get(form, self._activations)
        if isinstance(way, tuple) and rounded.becomes_int8(form):
            return rounded.in_fixed_range(self.g, x, form, bias, *way)
        if way in _ON_INT8 and rounded.becomes_int8(form):
            return rounded.per_token(self.g, x, form, bias)
        if rounded.has_blocks(form):
            return rounded.in_blocks(self.g, x, form, bias, self._activations)
        return self._multiply_decoded(form, x, bias)

    @rows.register
    def _rows_quantised(self, form: Quantised, ids: ir.Value) -> ir.Value:
        return rounded.rows(self.g, form, ids)
