"""Writing model.onnx, and checking it in onnxruntime against the model."""

from copy import deepcopy
from pathlib import Path
from typing import Any

import onnx_ir as ir
import onnxruntime
import torch
from torch import nn

from pympo import __version__
from pympo.errors import InputError, PympoError
from pympo.integrations.onnx.graph import Builder, hide_attention, minify
from pympo.integrations.onnx.lowering import Activations, Lowering
from pympo.integrations.onnx.signatures import Decoder, Signature, Tensors, signature_of
from pympo.integrations.onnx.tracing import FormatTracer, trace_model
from pympo.nn.discovery import is_compressed
from pympo.nn.formats import Quantised
from pympo.system.modes import without_dropout
from pympo.system.progress import track

MODEL_FILE, DATA_FILE = "model.onnx", "model.onnx_data"

TOLERANCES = {Activations.EXACT: 1e-3, Activations.PER_TENSOR: 0.05, Activations.PER_BLOCK: 0.2}
"""The largest error in an output, relative to its norm, for each way to multiply."""
_LARGEST_FILE = 2**31 - 2**25  # bytes of weights; Protocol Buffers stop at 2 GiB


def write_onnx(
    folder: Path, network: nn.Module, tokenizer: Any = None, pooling: nn.Module | None = None
) -> None:
    """Write a PicoGPT or a text model of transformers into a folder. The model is unchanged.

    The inputs are those that `tokenizer` gives. `pooling` adds a `sentence_embedding`.
    """
    try:
        with torch.no_grad(), without_dropout(network):
            _write(folder / MODEL_FILE, network, tokenizer, pooling)
    except (MemoryError, OSError):
        raise
    except Exception as error:  # torch's exporter and onnxruntime have dozens of kinds
        raise PympoError(
            f"Cannot export this {type(network).__name__} to ONNX: {_cause(error)}. "
            "Choose another format."
        ) from error


def _write(file: Path, network: nn.Module, tokenizer: Any, pooling: nn.Module | None) -> None:
    stages = iter(track(range(3), "Exporting to ONNX"))
    next(stages)
    signature = signature_of(_in_float32(network), tokenizer, pooling)
    expected = signature.expected()
    if not all(output.isfinite().all() for output in expected.values()):
        raise InputError("its own outputs are not finite")
    signature.network = network
    next(stages)
    skeleton, layers = trace_model(signature)
    hide_attention(skeleton)
    tracer = FormatTracer()
    next(stages)

    def error_with(activations: Activations) -> float:
        model = skeleton.clone()
        # A dense model is widened, since onnxruntime's quantisers take only float32 constants.
        builder = Builder(model.graph, narrow=is_compressed(network))
        builder.shrink_constants()
        Lowering(builder, tracer, activations).replace_placeholders(layers)
        _save(model, file)
        return _largest_error(_observed(file, signature), expected)

    # Exact products prove the graph. The faster ones then need only be near enough.
    error = error_with(activations := Activations.EXACT)
    if error <= TOLERANCES[activations]:
        for activations in _faster_products(signature):
            if (error := error_with(activations)) <= TOLERANCES[activations]:
                break
    if not error <= TOLERANCES[activations]:
        raise InputError(f"onnxruntime's outputs differ from the model's by {error:.1%}")
    next(stages, None)


def _in_float32(network: nn.Module) -> nn.Module:
    """On the CPU too, as onnxruntime will compute. It is a copy only if it has to be."""
    if all(p.is_cpu and p.dtype == torch.float32 for p in network.parameters()):
        return network
    return deepcopy(network).to("cpu", torch.float32)


def _faster_products(signature: Signature) -> list[Activations]:
    """The fastest first. A causal model's activations have outliers that one scale cannot span."""
    bits = {form.bits for form in signature.modules() if isinstance(form, Quantised)}
    if 8 in bits and not isinstance(signature, Decoder):
        return [Activations.PER_TENSOR, Activations.PER_BLOCK]
    return [Activations.PER_BLOCK] if bits else []


def _save(model: ir.Model, file: Path) -> None:
    minify(model)
    model.producer_name, model.producer_version = "pympo", __version__
    tensors = (value.const_value for value in model.graph.initializers.values())
    is_large = sum(tensor.nbytes for tensor in tensors if tensor is not None) > _LARGEST_FILE
    ir.save(model, file, external_data=DATA_FILE if is_large else None)


def _observed(file: Path, signature: Signature) -> Tensors:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # a failure is raised too
    session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])

    def run(inputs: Tensors) -> Tensors:
        outputs = session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})
        return dict(zip(signature.output_axes, map(torch.from_numpy, outputs), strict=True))

    return signature.observed(run)


def _largest_error(observed: Tensors, expected: Tensors) -> float:
    """max ‖observed − expected‖ / ‖expected‖ over the outputs. It is NaN if any output is."""
    errors = [(observed[n] - y).norm() / y.norm().clamp(min=1e-6) for n, y in expected.items()]
    return float(torch.stack(errors).max())


def _cause(error: BaseException) -> str:
    """The first sentence of the innermost error."""
    while error.__cause__ is not None:
        error = error.__cause__
    sentence = str(error).strip().partition("\n")[0].partition(". ")[0]
    return sentence.rstrip(".")[:200] or type(error).__name__
