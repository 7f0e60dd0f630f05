"""Writing model.onnx, and checking it in onnxruntime against the model."""

from pathlib import Path
from typing import Any

import onnx_ir as ir
import onnxruntime
import torch
from torch import nn

from pympo import __version__
from pympo.errors import InputError, PympoError
from pympo.integrations import text_models
from pympo.integrations.onnx.graph import Builder, minify
from pympo.integrations.onnx.lowering import Activations, Lowering
from pympo.integrations.onnx.rewriting import suit_onnxruntime
from pympo.integrations.onnx.signatures import Decoder, Signature, Tensors, signature_of
from pympo.integrations.onnx.tracing import FormatTracer, trace_model
from pympo.nn.arguments import copy_model
from pympo.nn.discovery import is_compressed
from pympo.nn.formats import Quantised
from pympo.system.modes import without_dropout
from pympo.system.progress import track, warn

MODEL_FILE, DATA_FILE = "model.onnx", "model.onnx_data"

_EXACT, _CLOSE, _USABLE = 1e-3, 0.05, 0.2
"""Bounds on an output's error, relative to its norm."""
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
    suit_onnxruntime(skeleton)
    tracer = FormatTracer()
    next(stages)

    def error_with(activations: Activations) -> float:
        model = skeleton.clone()
        # A dense model is widened, since onnxruntime's quantisers take only float32 constants.
        builder = Builder(model.graph, narrow=is_compressed(network))
        builder.shrink_constants()
        Lowering(builder, tracer, activations).replace_placeholders(layers, signature.vocab_size)
        _save(model, file)
        # Random tokens leave a classifier undecided, and logits near 0 would inflate the error.
        is_rough = text_models.is_text_classifier(network) and activations is not Activations.EXACT
        pair = _observed(file, signature), expected
        if isinstance(signature, Decoder):
            pair = _centred(pair[0]), _centred(pair[1])
        return _largest_error(*pair, 1.0 if is_rough else 1e-9)

    # Exact products prove the graph. Then the fastest ones that are near enough take their place.
    if not (error := error_with(Activations.EXACT)) <= _EXACT:
        raise InputError(f"onnxruntime's outputs differ from the model's by {error:.1%}")
    faster = _faster_products(signature)
    if faster and not any(error_with(each) <= bound for each, bound in faster.items()):
        warn("Rounded activations would spoil this model's outputs, so its export is slower.")
        error_with(Activations.EXACT)
    next(stages, None)


def _in_float32(network: nn.Module) -> nn.Module:
    """On the CPU too, as onnxruntime will compute. It is a copy only if it has to be."""
    if all(p.is_cpu and p.dtype == torch.float32 for p in network.parameters()):
        return network
    return copy_model(network).to("cpu", torch.float32)


def _faster_products(signature: Signature) -> dict[Activations, float]:
    """The ways to multiply by its quantised weights, the fastest first, with the error allowed.

    A causal model's activations have outliers that one scale cannot span. A classifier's logits may
    move further than a vector may, since only their order counts.
    """
    bits = {form.bits for form in signature.modules() if isinstance(form, Quantised)}
    ways = {Activations.PER_BLOCK: _USABLE} if bits else {}
    if 8 not in bits or isinstance(signature, Decoder):
        return ways
    is_classifier = text_models.is_text_classifier(signature.network)
    return {Activations.PER_TENSOR: _USABLE if is_classifier else _CLOSE} | ways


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


def _centred(outputs: Tensors) -> Tensors:
    """A softmax ignores the mean of its logits, and GPT-2's is large enough to hide any error."""
    return {n: y - y.mean(-1, keepdim=True) if n == "logits" else y for n, y in outputs.items()}


def _largest_error(observed: Tensors, expected: Tensors, floor: float) -> float:
    """The largest rms(observed − expected) / max(rms(expected), floor), or NaN if any is."""

    def rms(x: torch.Tensor) -> torch.Tensor:
        return x.square().mean().sqrt()

    errors = [rms(observed[name] - y) / rms(y).clamp(min=floor) for name, y in expected.items()]
    return float(torch.stack(errors).max())


def _cause(error: BaseException) -> str:
    """The first sentence of the innermost error."""
    while error.__cause__ is not None:
        error = error.__cause__
    if "Constraints violated" in str(error):  # torch.export's words
        return "its code does not allow the batch and the length to be free"
    sentence = str(error).strip().partition("\n")[0].partition(". ")[0]
    return sentence.rstrip(".")[:200] or type(error).__name__
