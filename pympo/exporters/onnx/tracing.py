"""Having torch's exporter trace a model without its weights, and a format without its values."""

import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from copy import deepcopy
from io import StringIO
from typing import Any, NamedTuple
from unittest import mock

import onnx_ir as ir
import onnxscript.optimizer
import torch
from onnxscript.rewriter import onnx_fusions
from torch import Tensor, nn
from torch.export import Dim

from pympo.exporters.onnx.graph import LARGE
from pympo.exporters.onnx.signatures import BATCH, CROSS, PAST, Signature
from pympo.nn.checks import copy_model
from pympo.nn.discovery import is_linear, is_transposed, matrix_of
from pympo.nn.formats import Dense, WeightFormat
from pympo.nn.indirect import is_indirect
from pympo.nn.layers import MPOEmbedding
from pympo.nn.weights import find_weights

OPSET = 23
"""The first with an Attention operator."""
PLACEHOLDERS = "pympo"
"""The domain of the nodes Multiply, Rows and Experts, which stand for the layers that they name."""


class Layer(NamedTuple):
    form: WeightFormat
    bias: Tensor | None


class Trace(NamedTuple):
    model: ir.Model
    """The graph in float32, with placeholders for the layers."""
    layers: dict[str, Layer]
    longest: float
    """The most tokens for which the model's code takes the path that was traced."""


def trace_model(signature: Signature) -> Trace:
    layers: dict[str, Layer] = {}
    stand_ins: dict[nn.Module, nn.Module] = {}
    for weight in find_weights(signature):
        form = weight.form
        if is_indirect(weight.layers[0]):  # it keeps its own code, and only its form is replaced
            if form is not None:
                layers[weight.name] = Layer(form, None)
                stand_ins[form] = _Matrix(weight.name, weight.shape)
            continue
        if form is None:
            if weight.skip_reason:
                continue  # its layers may do more than multiply, so torch traces them
            form = Dense(matrix_of(weight.layers[0]))
        for name, layer in weight.users.items():
            layers[name] = Layer(form, getattr(layer, "bias", None))
            stand_ins[layer] = _StandIn(name, layer, weight.shape)
    for name, module in signature.named_modules():
        if hasattr(module, "has_gate") and hasattr(module, "down_proj"):
            stand_ins[module] = _Experts(name, module, layers)
    skeleton = copy_model(signature, stand_ins).to("cpu", torch.float32).eval()
    inputs, outputs = signature.example_inputs(), signature.output_axes
    axes = [signature.input_axes[name] for name in inputs]
    names = list(inputs), list(outputs)
    program = _export(skeleton, list(inputs.values()), axes, *names, signature.positions)
    model = program.model
    graph, named = model.graph, signature.input_axes | outputs
    for value in (*graph.inputs, *graph.outputs):
        free = named[value.name]
        value.shape = ir.Shape([free.get(axis, size) for axis, size in enumerate(value.shape)])
    has_mask = any(name.endswith("attention_mask") for name in inputs)
    return Trace(model, layers, _longest(program.exported_program) if has_mask else math.inf)


def _longest(program: torch.export.ExportedProgram) -> float:
    """The bound that tracing put on the length of the attention mask, which is the second input."""
    name = program.graph_signature.user_inputs[1]
    length = next(node for node in program.graph.nodes if node.name == name).meta["val"].shape[1]
    return float(length.node.shape_env.bound_sympy(length.node.expr).upper)


class _Matrix(nn.Module):
    """Takes a format's place while the model is traced, and leaves a placeholder in the graph."""

    def __init__(self, name: str, shape: tuple[int, int]) -> None:
        super().__init__()
        self._name, self._shape = name, shape

    def matrix(self) -> Tensor:
        return self.rows(torch.arange(self._shape[0]))

    def rows(self, ids: Tensor) -> Tensor:
        flat, width = ids.flatten().long(), self._shape[1]
        rows = _placeholder("Rows", [flat], (flat.shape[0], width), layer=self._name)
        return rows.view(*ids.shape, width)


class _StandIn(_Matrix):
    """Takes a whole layer's place."""

    def __init__(self, name: str, layer: Any, shape: tuple[int, int]) -> None:
        super().__init__(name, shape)
        vars(self).update({k: v for k, v in vars(layer).items() if not k.startswith("_")})
        self._is_linear, self._is_transposed = is_linear(layer), is_transposed(layer)
        self._zero_row = layer.padding_idx if isinstance(layer, MPOEmbedding) else None
        self._scale = float(getattr(layer, "embed_scale", 1))  # as in Gemma and BART
        self.bias = deepcopy(getattr(layer, "bias", None))

    def forward(self, input: Tensor) -> Tensor:
        outputs, inputs = self._shape
        if not self._is_linear:
            rows = self.rows(input) if self._scale == 1 else self.rows(input) * self._scale
            if self._zero_row is None:
                return rows
            return rows.masked_fill((input == self._zero_row)[..., None], 0)
        x = input if input.ndim == 3 else input.reshape(1, -1, inputs)
        y = _placeholder("Multiply", [x], (*x.shape[:-1], outputs), layer=self._name)
        return y if input.ndim == 3 else y.view(*input.shape[:-1], outputs)

    @property
    def weight(self) -> Tensor:
        """Models read it mostly for its dtype, and then these nodes are dropped as unused."""
        return self.matrix().T if self._is_transposed else self.matrix()


class _Experts(nn.Module):
    """Takes the place of transformers' experts, whose matrices are stacked in 3-D parameters.

    Its own code loops over a list that depends on the tokens, or copies a matrix for each token.
    Here the tokens are sorted by expert, and each expert multiplies its run, which may be empty.
    """

    def __init__(self, name: str, experts: Any, layers: dict[str, Layer]) -> None:
        """It adds each expert's two matrices to `layers`."""
        super().__init__()
        self._layers, self._widths = [], []
        for part in ("gate_up_proj" if experts.has_gate else "up_proj", "down_proj"):
            stack, biases = getattr(experts, part), getattr(experts, f"{part}_bias", None)
            stack = stack.mT if experts.is_transposed else stack
            names = [f"{name}.{part}.{k}" for k in range(len(stack))]
            for k, each in enumerate(names):
                layers[each] = Layer(Dense(stack[k]), None if biases is None else biases[k])
            self._layers.append(names)
            self._widths.append(stack.shape[1])
        stacks = (each for each in experts.parameters(recurse=False) if each.ndim == 3)
        self.rest = copy_model(experts, dict.fromkeys(stacks))

    def forward(self, x: Tensor, chosen: Tensor, shares: Tensor) -> Tensor:
        """x is (tokens, width), and the chosen experts and their shares are (tokens, top k)."""
        rest, (experts, order) = self.rest, chosen.flatten().sort()
        counts = (experts[:, None] == torch.arange(len(self._layers[0]))).sum(0)
        y = self._multiply(0, x[order // chosen.shape[1]], counts)
        y = self._multiply(1, rest._apply_gate(y) if rest.has_gate else rest.act_fn(y), counts)
        if getattr(rest, "has_post_expert_norm", False):
            y = rest._apply_post_expert_norm(y, experts)
        return (y[order.argsort()].unflatten(0, chosen.shape) * shares[..., None]).sum(1)

    def _multiply(self, part: int, x: Tensor, counts: Tensor) -> Tensor:
        shape = 1, x.shape[0], self._widths[part]
        return _placeholder("Experts", [x[None], counts], shape, layers=self._layers[part])[0]


def _placeholder(operator: str, inputs: list[Tensor], shape: Sequence[int], **names: Any) -> Tensor:
    name = f"{PLACEHOLDERS}::{operator}"
    return torch.onnx.ops.symbolic(name, inputs, names, dtype=torch.float32, shape=shape, version=1)


class FormatTracer:
    """Traces a format's own methods, once for all formats that differ only in their values."""

    def __init__(self) -> None:
        self._graphs: dict[object, ir.Graph] = {}

    def trace(self, form: WeightFormat, method: str) -> tuple[ir.Graph, list[Tensor]]:
        """The graph of `multiply` or `rows`, and the tensors that are its inputs after the first.

        As constants, torch's exporter would contract them into the matrix.
        """
        tensors = dict(form.named_parameters()) | dict(form.named_buffers())
        key = type(form), repr(form), form.shape, method, *(t.shape for t in tensors.values())
        if key not in self._graphs:
            call = _Call(deepcopy(form).to("cpu", torch.float32).eval(), method)
            if method == "rows":
                x, free = torch.zeros(5, dtype=torch.int64), {0: "ids"}
            else:
                x, free = torch.zeros(2, 5, form.shape[1]), {0: "batch", 1: "length"}
            own = dict(call.named_parameters()) | dict(call.named_buffers())
            inputs = [x, *(tensor.detach() for tensor in own.values())]
            axes = [free, *({} for _ in own)]
            self._graphs[key] = _export(_Functional(call, list(own)), inputs, axes).model.graph
        return self._graphs[key], list(tensors.values())


class _Call(nn.Module):
    def __init__(self, form: WeightFormat, method: str) -> None:
        super().__init__()
        self.form, self._method = form, method

    def forward(self, x: Tensor) -> Tensor:
        return getattr(self.form, self._method)(x)


class _Functional(nn.Module):
    """Calls a module with its tensors given as arguments, in the order of `names`."""

    def __init__(self, module: nn.Module, names: list[str]) -> None:
        super().__init__()
        self._hidden, self._names = (module,), names

    def forward(self, *inputs: Tensor) -> Tensor:
        tensors = dict(zip(self._names, inputs[1:], strict=True))
        return torch.func.functional_call(self._hidden[0], tensors, inputs[0])


def _export(
    module: nn.Module,
    inputs: list[Tensor],
    free_axes: list[dict[int, str]],
    input_names: list[str] | None = None,
    output_names: list[str] | None = None,
    positions: int | None = None,
) -> Any:
    """The `ONNXProgram` of a module whose `forward` takes `*inputs`."""
    # A symbol for each tensor of the cache would make tracing quadratic in the number of blocks.
    # torch takes the new tokens to be two or more, and GPT-Neo's mask ends at the last position.
    past = Dim(PAST, max=positions and max(positions - 2, 5))
    shared, other = {name: Dim(name) for name in (BATCH, CROSS)} | {PAST: past}, Dim.DYNAMIC
    free = tuple({k: shared.get(name, other) for k, name in axes.items()} for axes in free_axes)
    with torch.no_grad(), _silently(), _grouped_queries():
        program = torch.export.export(
            module,
            tuple(inputs),
            dynamic_shapes=(free,),
            strict=False,
            prefer_deferred_runtime_asserts_over_guards=True,
        )
        exported = torch.onnx.export(
            program,
            input_names=input_names,
            output_names=output_names,
            opset_version=OPSET,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
        assert exported is not None
        # By default the optimiser would store masks and ranges of up to a megabyte.
        onnxscript.optimizer.optimize(exported.model, output_size_limit=LARGE)
        onnx_fusions.fuse(exported.model)
    return exported


def _grouped_queries() -> Any:
    """Asks transformers not to copy keys and values for each head that shares them."""
    return mock.patch.dict(os.environ, TRANSFORMERS_SDPA_FORCE_GQA="1")


@contextmanager
def _silently() -> Iterator[None]:
    """The exporter logs its deprecations, and prints its rewrites, or the graph if it fails."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(StringIO()),
            redirect_stderr(StringIO()),
        ):
            yield
    finally:
        logging.disable(disabled)
