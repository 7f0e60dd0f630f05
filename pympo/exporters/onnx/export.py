"""Writing a model's graphs, and checking them in onnxruntime against the model."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import onnx_ir as ir
import torch
from torch import nn

from pympo import __version__
from pympo.errors import InputError, PympoError
from pympo.exporters.onnx.activations import Activations, Plan, plans
from pympo.exporters.onnx.branches import nest_branches
from pympo.exporters.onnx.check import ROUNDED, Check
from pympo.exporters.onnx.generation import DECODER_FILE
from pympo.exporters.onnx.graph import Builder, minify
from pympo.exporters.onnx.lowering import Lowering
from pympo.exporters.onnx.rewriting import suit_onnxruntime
from pympo.exporters.onnx.rounded import becomes_int8
from pympo.exporters.onnx.signatures import (
    Decoder,
    EncoderDecoder,
    Signature,
    signature_of,
    transformer_in,
)
from pympo.exporters.onnx.tracing import FormatTracer, trace_model
from pympo.hf.original import Original
from pympo.nn.discovery import is_compressed
from pympo.nn.formats import Quantised
from pympo.nn.weights import find_weights
from pympo.system.progress import track, warn

_PLANS, _FIRST_ERROR = 8, 0.11  # a plan expects up to twice the error that the check finds
_LARGEST_FILE = 2**31 - 2**25  # bytes of weights; Protocol Buffers stop at 2 GiB
_SMALLEST_DATA, _ALIGNMENT = 1_024, 64  # bytes; shapes and axes must stay in the graph's own file


def write_onnx(
    folder: Path, network: nn.Module, tokenizer: Any = None, max_length: int | None = None
) -> dict[str, Any]:
    """Write a PicoGPT or a model of transformers into a folder. The model is unchanged.

    The inputs are those that `tokenizer` gives, for texts of up to `max_length` tokens.

    Returns:
        `Check.findings`, and how `activations` are rounded.
    """
    try:
        with torch.no_grad():
            return _write(folder, network, tokenizer, max_length)
    except (MemoryError, OSError):
        raise
    except Exception as error:  # torch's exporter and onnxruntime have dozens of kinds
        raise PympoError(
            f"Cannot export this {type(network).__name__} to ONNX: {_cause(error)}. "
            "Choose another format."
        ) from error


def _write(
    folder: Path, network: nn.Module, tokenizer: Any, max_length: int | None
) -> dict[str, Any]:
    stages = iter(track(range(3), "Exporting to ONNX"))
    next(stages)
    signature = signature_of(network, tokenizer)
    check = Check(signature, tokenizer, max_length)
    next(stages)
    traces = {file: trace_model(graph) for file, graph in signature.graphs().items()}
    for skeleton, _, longest in traces.values():
        if check.longest <= longest < (max_length or 0) - 1:  # where the check cannot see it
            raise InputError(f"its code takes another path for texts of over {longest:,.0f} tokens")
        suit_onnxruntime(skeleton, any(isinstance(form, Quantised) for form in signature.modules()))
    tracer = FormatTracer()
    next(stages)

    def lowered(file: str, activations: Activations, plan: Plan) -> ir.Model:
        if file == DECODER_FILE and activations is Activations.PER_TOKEN:
            activations = Activations.PER_BLOCK  # which is faster on one token
        model = traces[file].model.clone()
        builder = Builder(model.graph, narrow=_has_a_size(network))
        builder.shrink_constants()
        lowering = Lowering(builder, tracer, activations, plan)
        lowering.replace_placeholders(traces[file].layers, signature.vocab_size)
        return model

    def passes(activations: Activations, plan: Plan) -> bool:
        _save({folder / file: lowered(file, activations, plan) for file in traces})
        return check.passes(folder, is_rounded=activations is not Activations.EXACT)

    # Exact products prove the graph. Then the fastest ones that are near enough take their place.
    if not passes(chosen := Activations.EXACT, {}):
        error = check.findings["error"]
        raise InputError(f"onnxruntime's outputs differ from the model's by {100 * error:.2g}%")
    for chosen, plan in _ways_to_round(signature, check):
        if passes(chosen, plan):
            break
    if chosen is Activations.TWO_PARTS:
        warn("This model is sensitive to the rounding of activations, so its export is slower.")
    next(stages, None)
    return {**check.findings, "activations": chosen.value}


def _has_a_size(network: Any) -> bool:
    """Whether it was compressed, or found to fit a size already, so that its export must not grow.

    Any other is widened, since onnxruntime's quantisers take only float32 constants.
    """
    return is_compressed(network) or bool(Original.recorded_in(transformer_in(network).config))


def _ways_to_round(signature: Signature, check: Check) -> Iterator[tuple[Activations, Plan]]:
    """For the inputs of its rounded weights, the fastest first.

    A causal model's activations have outliers that one scale for a token cannot span. An
    encoder-decoder gets no fixed ranges, since the check has no real speech to measure them on.
    """
    if not any(isinstance(form, Quantised) for form in signature.modules()):
        return
    forms = [w.form for w in find_weights(signature) if w.linears and w.form is not None]
    parts = (part for form in forms for part in form.modules() if isinstance(part, Quantised))
    if not isinstance(signature, Decoder) and any(map(becomes_int8, parts)):
        if isinstance(signature, EncoderDecoder):
            yield Activations.PER_TOKEN, {}
        else:
            for plan in plans(signature, check.other_runs(), _planned_errors(check)):
                yield Activations.MIXED, plan
    yield Activations.PER_BLOCK, {}
    yield Activations.TWO_PARTS, {}


def _planned_errors(check: Check) -> Iterator[float]:
    """Each is lower than the last, the more so the further the check has just missed its limit."""
    error = _FIRST_ERROR
    for _ in range(_PLANS):
        yield error
        error *= min(0.93, (ROUNDED / check.findings["error"]) ** 0.5)


def _save(models: dict[Path, ir.Model]) -> None:
    """A tensor that two graphs use is stored once, in a file of data named after the first graph.

    All tensors go there if they are too large for the graphs' own files.
    """
    copies: dict[object, list[Any]] = defaultdict(list)
    for model in models.values():
        nest_branches(model)
        minify(model)
        model.producer_name, model.producer_version = "pympo", __version__
        for value in model.graph.initializers.values():
            if (tensor := value.const_value) is not None and tensor.nbytes >= _SMALLEST_DATA:
                copies[hashlib.sha256(tensor.tobytes()).digest()].append(value)
    is_large = sum(first.const_value.nbytes for first, *_ in copies.values()) > _LARGEST_FILE
    data = Path(f"{next(iter(models))}_data")
    data.unlink(missing_ok=True)
    for values in copies.values():
        if is_large or len({value.graph for value in values}) > 1:
            with data.open("ab") as file:
                file.write(bytes(-file.tell() % _ALIGNMENT))
                place = data.name, file.tell(), file.write(values[0].const_value.tobytes())
            for value in values:
                dtype, shape = value.const_value.dtype, value.const_value.shape
                value.const_value = ir.ExternalTensor(*place, dtype, shape=shape, name=value.name)
    for path, model in models.items():
        ir.save(model, path)


def _cause(error: BaseException) -> str:
    """The first sentence of the innermost error."""
    while error.__cause__ is not None:
        error = error.__cause__
    if "Constraints violated" in str(error):  # torch.export's words
        return "its code does not allow the batch and the length to be free"
    sentence = str(error).strip().partition("\n")[0].partition(". ")[0]
    return sentence.rstrip(".")[:200] or type(error).__name__
