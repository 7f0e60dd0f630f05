"""Batches as users give them, made fit for their model or refused with a remedy."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from inspect import Parameter, signature
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pympo.errors import InputError, PympoError, is_out_of_memory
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
    dtype = next((p.dtype for p in model.parameters() if p.is_floating_point()), torch.float32)
    if isinstance(batch, Mapping) and not _has_tensors(batch):
        return {name: _as_tensor(value, dtype) for name, value in batch.items()}
    if isinstance(batch, tuple) and not _has_tensors(batch):
        batch = tuple(_as_tensor(item, dtype) for item in batch)
    elif not _has_tensors(batch):
        batch = _as_tensor(batch, dtype)
    if not isinstance(batch, tuple | list):
        return batch
    arguments = _positional(model)
    if hasattr(model, "main_input_name"):
        return _for_transformers(list(batch), arguments, str(model.main_input_name))
    takes_one = len(arguments) == 1 and arguments[0].kind != Parameter.VAR_POSITIONAL
    return batch[0] if takes_one and len(batch) == 2 else batch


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
    except Exception as error:
        if isinstance(error, PympoError) or is_out_of_memory(error):
            raise
        remedy = "give tensors, tuples of arguments or dicts of keywords, without labels"
        if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
            remedy = "give dicts with its inputs, and with decoder_input_ids or labels"
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(f"The model does not take a batch ({cause}); {remedy}.") from error


def _has_tensors(batch: Any) -> bool:
    return next(tensors_in(batch), None) is not None


def _as_tensor(value: Any, dtype: torch.dtype) -> Any:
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
    if tensor.is_floating_point():
        return tensor.to(dtype)
    return tensor[None] if tensor.ndim == 1 else tensor


def _for_transformers(items: list[Any], arguments: list[Parameter], main_input: str) -> Batch:
    """Its models would take labels for a mask, or a mask for a cache, and might not notice."""
    if len(items) > 1 and not (isinstance(items[-1], Tensor) and items[-1].ndim > 1):
        items.pop()
    if len(items) != 2 or not isinstance(second := items[1], Tensor) or second.ndim > 2:
        return items
    if ((second == 0) | (second == 1)).all():
        return {main_input: items[0], "attention_mask": second}
    return items if len(arguments) > 1 and arguments[1].name.endswith("_ids") else items[0]


def _positional(model: nn.Module) -> list[Parameter]:
    with suppress(TypeError, ValueError):
        arguments = signature(model.forward).parameters.values()
        return [each for each in arguments if each.kind <= Parameter.VAR_POSITIONAL]
    return []
