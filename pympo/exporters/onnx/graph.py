"""Adding nodes to an ONNX graph, and making its file small."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx_ir as ir
import torch
import torch.nn.functional as F
from onnx_ir.passes import common as passes
from torch import Tensor

from pympo.nn.discovery import digest_of
from pympo.nn.formats.quantised import packed

Operand = ir.Value | Tensor | Sequence[int] | float | None
"""What is not a value of the graph becomes a constant, and None is an input that is left out."""

_CONTRIB = {"MatMulIntegerToFloat", "MatMulNBits"}  # onnxruntime's own operators
LARGE = 32  # entries, from which a tensor costs more bytes than a node that makes it


class Builder:
    """Adds nodes and constants to a graph, each only once however often it is asked for.

    The graph computes in float32. Tensors in half precision are stored as they are if `narrow`.
    """

    def __init__(self, graph: ir.Graph, narrow: bool) -> None:
        self.graph, self._narrow = graph, narrow
        self._made: dict[object, Any] = {}

    def __call__(self, operator: str, *operands: Operand, **attributes: Any) -> ir.Value:
        return self.node(operator, operands, attributes)[0]

    def node(
        self,
        operator: str,
        operands: Iterable[Operand],
        attributes: dict[str, Any],
        outputs: int = 1,
    ) -> Sequence[ir.Value]:
        inputs = [x if isinstance(x, ir.Value | None) else self.constant(x) for x in operands]
        key = operator, *inputs, repr(attributes)
        if key not in self._made:
            domain = "com.microsoft" if operator in _CONTRIB else ""
            self.graph.opset_imports.setdefault(domain, 1)
            self._made[key] = ir.node(
                operator, inputs, attributes, domain=domain, num_outputs=outputs, graph=self.graph
            )
        return self._made[key].outputs

    def constant(self, values: Tensor | Sequence[int] | float) -> ir.Value:
        """Equal constants are one."""
        tensor = self._stored(values)
        if (key := _identity(tensor)) not in self._made:
            self._made[key] = self._registered(ir.tensor(tensor))
        return self._made[key]

    def nibbles(self, codes: Tensor, dtype: ir.DataType) -> ir.Value:
        """A constant of a 4-bit `dtype`, given the bits of each entry as a number below 16."""
        stream = packed(F.pad(codes.flatten(), (0, codes.numel() % 2)), 4)
        if (key := (dtype, codes.shape, _identity(stream))) not in self._made:
            tensor = ir.PackedTensor(stream.numpy(), dtype, shape=ir.Shape(codes.shape))
            self._made[key] = self._registered(tensor)
        return self._made[key]

    def _registered(self, tensor: Any) -> ir.Value:
        tensor.name = f"constant{len(self.graph.initializers)}"
        self.graph.register_initializer(value := ir.val(tensor.name, const_value=tensor))
        return value

    def transposed(self, matrix: Tensor) -> ir.Value:
        """It is stored transposed, unless the graph has it already, as a tied head's table."""
        if _identity(self._stored(matrix)) in self._made:
            return self("Transpose", matrix)
        return self.constant(matrix.T)

    def float32(self, operand: Operand) -> Any:
        """In float32. onnxruntime casts a constant once, when it loads the file."""
        value = operand if isinstance(operand, ir.Value | None) else self.constant(operand)
        if value is None or value.dtype == ir.DataType.FLOAT:
            return value
        return self("Cast", value, to=ir.DataType.FLOAT)

    def add(self, x: ir.Value, bias: Tensor | None) -> ir.Value:
        return x if bias is None else self("Add", x, self.float32(bias))

    def concat(self, parts: Sequence[ir.Value], axis: int) -> ir.Value:
        return parts[0] if len(parts) == 1 else self("Concat", *parts, axis=axis)

    def split(self, x: ir.Value, sizes: Operand, parts: int, axis: int) -> Sequence[ir.Value]:
        return [x] if parts == 1 else self.node("Split", [x, sizes], {"axis": axis}, parts)

    def unfoldable(self, tensor: Tensor) -> ir.Value:
        """A constant that seems to depend on the graph's input.

        onnxruntime computes all that depends on constants alone when it loads a file, and would so
        keep a whole matrix in place of its cores. Reshaping to the same shape copies nothing.
        """
        value = self.float32(tensor) if tensor.is_floating_point() else self.constant(tensor)
        if tensor.numel() <= 1:
            return value
        return self("Reshape", value, self("Add", list(tensor.shape), self.unfoldable_zero()))

    def unfoldable_zero(self) -> ir.Value:
        return self("Min", self("Size", self.graph.inputs[0]), 0)

    def inline(self, graph: ir.Graph, inputs: Sequence[ir.Value]) -> ir.Value:
        """The output of another graph, whose nodes are copied into this one."""
        values: dict[Any, Any] = {None: None, **dict(zip(graph.inputs, inputs, strict=True))}
        values |= {value: self.constant(_tensor(value)) for value in graph.initializers.values()}
        for node in graph:
            operands = [values[value] for value in node.inputs]
            outputs = self.node(node.op_type, operands, dict(node.attributes), len(node.outputs))
            values.update(zip(node.outputs, outputs, strict=True))
        return values[graph.outputs[0]]

    def shrink_constants(self) -> None:
        """Store the traced model's buffers and other tensors in fewer bytes, without loss."""
        for value in list(self.graph.initializers.values()):
            if (smaller := self._smaller(_tensor(value))) is not None:
                value.replace_all_uses_with(smaller)

    def _smaller(self, tensor: Tensor) -> ir.Value | None:
        """Positions, token types and causal masks are made when the file is loaded."""
        if (size := tensor.numel()) < LARGE:
            return None
        flat, shape = tensor.flatten(), list(tensor.shape)
        if not tensor.is_floating_point():
            if (flat == flat[0]).all():
                return self("Expand", flat[0], shape)
            if tensor.dtype == torch.int64 and flat.equal(torch.arange(size)):
                return self("Reshape", self("Range", 0, size, 1), shape)
            if tensor.ndim > 1 and tensor.equal(torch.ones_like(tensor).tril()):
                return self("Trilu", self("Expand", flat[0], shape), upper=0)
        elif self._narrow:
            for dtype in (torch.bfloat16, torch.float16):
                if tensor.to(dtype).to(tensor.dtype).equal(tensor):
                    return self.float32(tensor.to(dtype))
        return None

    def _stored(self, values: Tensor | Sequence[int] | float) -> Tensor:
        tensor = torch.as_tensor(values, device="cpu").detach()
        is_kept = not tensor.is_floating_point() or (self._narrow and tensor.itemsize < 4)
        return (tensor if is_kept else tensor.float()).contiguous()


def minify(model: ir.Model) -> None:
    """Remove unused nodes, notes and inner shapes, and give inner values the shortest names."""
    graph = model.graph
    graph.sort()
    passes.RemoveUnusedNodesPass()(model)
    passes.RemoveUnusedOpsetsPass()(model)
    passes.ClearMetadataAndDocStringPass()(model)
    public = {*graph.inputs, *graph.outputs}
    made = (value for node in graph.all_nodes() for value in node.outputs)
    names = (np.base_repr(number, 36) for number in count())
    for value in [*graph.initializers.values(), *made, *graph.inputs]:
        value.metadata_props.clear()
        if value not in public:
            value.name, value.type, value.shape = next(names), None, None
    for node in graph.all_nodes():
        # onnxruntime's quantisers name what they add after the product that they replace.
        node.name = next(names) if node.op_type in ("MatMul", "Gemm", "Gather") else None


def _identity(tensor: Tensor) -> object:
    return tensor.dtype, tensor.shape, digest_of([tensor])


def _tensor(initializer: ir.Value) -> Tensor:
    assert initializer.const_value is not None
    return torch.from_numpy(initializer.const_value.numpy().copy())
