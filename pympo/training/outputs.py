"""The part of any model's output that a smaller model should reproduce."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.training.batches import Batch, tensors_in
from pympo.training.inputs import named_inputs

_CLASSIFIER_TEMPERATURE = 4.0
"""A classifier is so sure of most inputs that, unsoftened, only a few of them would count."""
_BY_PRODUCTS = ("loss", "past_", "cache", "encoder_", "hidden_states", "attentions")


class Output(NamedTuple):
    parts: list[Tensor]
    """Without the positions that are masked, and in at least float32."""
    are_logits: bool
    """Then there is one part, (predictions, classes)."""


def read_output(model: nn.Module, output: Any, batch: Batch, logits: bool | None) -> Output:
    """Logits are what is named so, or what a model with `returns_logits` gives, unless told."""
    named = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
    parts = [named] if isinstance(named, Tensor) else _results(output)
    if not parts:
        raise InputError("The model returns no floating-point tensor; wrap it in one that does.")
    if logits is None:
        config = getattr(model, "config", None)
        logits = (
            (named is not None or getattr(model, "returns_logits", False))
            and parts[0].ndim in (2, 3)
            and parts[0].shape[-1] > 1
            and getattr(config, "problem_type", None) in (None, "single_label_classification")
        )
    mask = output_mask(batch, model)
    if not logits:
        return Output([_unpadded(part, mask) for part in parts], False)
    scores = _unpadded(parts[0], mask).reshape(-1, parts[0].shape[-1])
    return Output([scores / _CLASSIFIER_TEMPERATURE if parts[0].ndim == 2 else scores], True)


def is_padded(batch: Batch, model: nn.Module) -> bool:
    inputs = named_inputs(batch, model)
    has_mask = any(name.endswith("mask") and value is not None for name, value in inputs.items())
    return has_mask or output_mask(batch, model) is not None


def output_mask(batch: Batch, model: nn.Module) -> Tensor | None:
    """True where the output counts, shaped like its first two axes; of two, the decoder's mask."""
    inputs = {k: v for k, v in named_inputs(batch, model).items() if isinstance(v, Tensor)}
    if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
        if "decoder_attention_mask" in inputs:
            return inputs["decoder_attention_mask"].bool()
        return inputs["labels"] != -100 if "labels" in inputs else None
    if "attention_mask" in inputs:
        return inputs["attention_mask"].bool()
    padding = inputs.get(f"{'tgt' if 'tgt' in inputs else 'src'}_key_padding_mask")
    if padding is None:
        return None
    attentions = (each for each in model.modules() if isinstance(each, nn.MultiheadAttention))
    return (padding if all(each.batch_first for each in attentions) else padding.t()) == 0


def _results(output: Any) -> list[Tensor]:
    if isinstance(output, Mapping):
        output = [value for name, value in output.items() if not str(name).startswith(_BY_PRODUCTS)]
    return [tensor for tensor in tensors_in(output) if tensor.is_floating_point()]


def _unpadded(tensor: Tensor, mask: Tensor | None) -> Tensor:
    if mask is not None and mask.ndim == 2 < tensor.ndim and mask.shape == tensor.shape[:2]:
        tensor = tensor[mask]
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))
