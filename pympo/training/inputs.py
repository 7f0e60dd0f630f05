"""Batches as users give them, made fit for their model or refused with a remedy."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from inspect import Parameter, signature
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pympo.errors import InputError, PympoError
from pympo.training.batches import Batch, tensors_in

_TOKENISE = "give tokenizer(texts, padding=True, return_tensors='pt') instead"


def as_iterable(batches: Any) -> Iterable[Any]:
    """A lone tensor or mapping is one batch."""
    if isinstance(batches, Tensor | np.ndarray | Mapping | str):
        return [batches]
    if not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
        raise InputError(f"Batches come in a list or a loader, not as {type(batches).__name__}.")
    return batches


def prepared(batch: Any, model: nn.Module) -> Batch:
    """Lists and arrays of numbers become tensors, and an (input, label) pair loses its label."""
    if isinstance(batch, Mapping):
        if _has_tensors(batch):
            return batch
        return {name: _as_tensor(value) for name, value in batch.items()}
    if not isinstance(batch, tuple | list) or not _has_tensors(batch):
        batch = tuple(map(_as_tensor, batch)) if isinstance(batch, tuple) else _as_tensor(batch)
    if isinstance(batch, tuple | list) and len(batch) == 2 and _is_label(batch[1], model):
        return batch[0]
    return batch


def named_inputs(batch: Batch, model: nn.Module) -> Mapping[str, Any]:
    """The batch by the names of the model's arguments."""
    if isinstance(batch, Mapping):
        return batch
    values = batch if isinstance(batch, tuple | list) else [batch]
    return dict(zip((each.name for each in _positional(model)), values, strict=False))


@contextmanager
def blaming_the_batch(model: nn.Module) -> Iterator[None]:
    """What a forward pass raises in this block becomes one line. Lack of memory stays as it is."""
    try:
        yield
    except (PympoError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        if "can't allocate memory" in str(error):
            raise
        remedy = "give tensors, tuples of arguments or dicts of keywords, without labels"
        if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
            remedy = "give dicts with its inputs, and with decoder_input_ids or labels"
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(f"The model does not take a batch ({cause}); {remedy}.") from error


def _has_tensors(batch: Any) -> bool:
    return next(tensors_in(batch), None) is not None


def _as_tensor(value: Any) -> Any:
    if isinstance(value, str) or (
        isinstance(value, list) and any(isinstance(item, str) for item in value)
    ):
        raise InputError(f"A batch holds text, and a model takes tensors; {_TOKENISE}.")
    if not isinstance(value, list | np.ndarray):
        return value
    try:
        tensor = torch.as_tensor(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"A batch is no even array of numbers ({error}); pad its rows, or {_TOKENISE}."
        ) from error
    return tensor[None] if tensor.ndim == 1 and not tensor.is_floating_point() else tensor


def _is_label(second: Any, model: nn.Module) -> bool:
    """A model of transformers would take labels for its mask or its cache, and might not notice."""
    arguments = _positional(model)
    if not hasattr(model, "main_input_name"):
        return len(arguments) == 1 and arguments[0].kind != Parameter.VAR_POSITIONAL
    if not isinstance(second, Tensor) or len(arguments) < 2:
        return True
    if not arguments[1].name.endswith("mask"):
        return not arguments[1].name.endswith("_ids") and second.ndim < 3
    return second.ndim < 2 or not bool(((second == 0) | (second == 1)).all())


def _positional(model: nn.Module) -> list[Parameter]:
    with suppress(TypeError, ValueError):
        arguments = signature(model.forward).parameters.values()
        return [each for each in arguments if each.kind <= Parameter.VAR_POSITIONAL]
    return []
