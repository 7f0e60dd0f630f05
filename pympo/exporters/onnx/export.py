"""Writing model.onnx, and checking it in onnxruntime against the model."""

from pathlib import Path
from typing import Any

import onnx_ir as ir
import torch
from torch import nn

from pympo import __version__
from pympo.errors import InputError, PympoError
from pympo.exporters.onnx.check import Check
from pympo.exporters.onnx.graph import Builder, minify
from pympo.exporters.onnx.lowering import Activations, Lowering
from pympo.exporters.onnx.rewriting import suit_onnxruntime
from pympo.exporters.onnx.signatures import Decoder, Signature, signature_of, transformer_in
from pympo.exporters.onnx.tracing import FormatTracer, trace_model
from pympo.hf.original import Original
from pympo.nn.discovery import is_compressed
from pympo.nn.formats import Quantised
from pympo.nn.weights import find_weights
from pympo.system.progress import track, warn

MODEL_FILE, DATA_FILE = "model.onnx", "model.onnx_data"

_EXACT, _ROUNDED = 1e-4, 0.06
"""The largest `Check.error` with exact products, and with rounded activations.

Float32 alone gives up to 1e-5. Between unit vectors, 0.06 is a cosine of 0.998.
"""
_LARGEST_FILE = 2**31 - 2**25  # bytes of weights; Protocol Buffers stop at 2 GiB


def write_onnx(
    folder: Path, network: nn.Module, tokenizer: Any = None, max_length: int | None = None
) -> dict[str, Any]:
    """Write a PicoGPT or a text model of transformers into a folder. The model is unchanged.

    The inputs are those that `tokenizer` gives, for texts of up to `max_length` tokens.

    Returns:
        What the check found: the `error`, the `longest` text, and how `activations` are rounded.
    """
    try:
        with torch.no_grad():
            return _write(folder / MODEL_FILE, network, tokenizer, max_length)
    except (MemoryError, OSError):
        raise
    except Exception as error:  # torch's exporter and onnxruntime have dozens of kinds
        raise PympoError(
            f"Cannot export this {type(network).__name__} to ONNX: {_cause(error)}. "
            "Choose another format."
        ) from error


def _write(
    file: Path, network: nn.Module, tokenizer: Any, max_length: int | None
) -> dict[str, Any]:
    stages = iter(track(range(3), "Exporting to ONNX"))
    next(stages)
    signature = signature_of(network, tokenizer)
    check = Check(signature, tokenizer, max_length)
    next(stages)
    skeleton, layers, longest = trace_model(signature)
    if check.longest <= longest < (max_length or 0) - 1:  # where the check cannot see it
        raise InputError(f"its code takes another path for texts of over {longest:,.0f} tokens")
    suit_onnxruntime(skeleton, any(isinstance(form, Quantised) for form in signature.modules()))
    tracer = FormatTracer()
    next(stages)

    def write(activations: Activations) -> None:
        model = skeleton.clone()
        builder = Builder(model.graph, narrow=_has_a_size(network))
        builder.shrink_constants()
        Lowering(builder, tracer, activations).replace_placeholders(layers, signature.vocab_size)
        _save(model, file)

    # Exact products prove the graph. Then the fastest ones that are near enough take their place.
    write(Activations.EXACT)
    if not (error := check.error(file)) <= _EXACT:
        raise InputError(f"onnxruntime's outputs differ from the model's by {100 * error:.2g}%")
    chosen, faster = Activations.EXACT, _faster_products(signature)
    for activations in faster:
        write(activations)
        if (rounded := check.error(file, is_rounded=True)) <= _ROUNDED:
            chosen, error = activations, rounded
            break
    if faster and chosen is Activations.EXACT:
        warn(
            f"Rounded activations would move this model's outputs by {rounded:.0%}, so they are "
            "not rounded, and its export is slower."
        )
        write(chosen)
    next(stages, None)
    return {"error": error, "longest": check.longest, "activations": chosen.value}


def _has_a_size(network: Any) -> bool:
    """Whether it was compressed, or found to fit a size already, so that its export must not grow.

    Any other is widened, since onnxruntime's quantisers take only float32 constants.
    """
    return is_compressed(network) or bool(Original.recorded_in(transformer_in(network).config))


def _faster_products(signature: Signature) -> list[Activations]:
    """The ways to multiply by its quantised weights, the fastest first.

    A causal model's activations have outliers that one scale for a token cannot span.
    """
    forms = (
        weight.form
        for weight in find_weights(signature)
        if weight.linears and weight.form is not None
    )
    has_int8 = any(isinstance(f, Quantised) and f.bits == 8 for top in forms for f in top.modules())
    if has_int8 and not isinstance(signature, Decoder):
        return [Activations.PER_TOKEN, Activations.PER_BLOCK]
    is_rounded = any(isinstance(form, Quantised) for form in signature.modules())
    return [Activations.PER_BLOCK] if is_rounded else []


def _save(model: ir.Model, file: Path) -> None:
    minify(model)
    model.producer_name, model.producer_version = "pympo", __version__
    tensors = (value.const_value for value in model.graph.initializers.values())
    is_large = sum(tensor.nbytes for tensor in tensors if tensor is not None) > _LARGEST_FILE
    ir.save(model, file, external_data=DATA_FILE if is_large else None)


def _cause(error: BaseException) -> str:
    """The first sentence of the innermost error."""
    while error.__cause__ is not None:
        error = error.__cause__
    if "Constraints violated" in str(error):  # torch.export's words
        return "its code does not allow the batch and the length to be free"
    sentence = str(error).strip().partition("\n")[0].partition(". ")[0]
    return sentence.rstrip(".")[:200] or type(error).__name__
