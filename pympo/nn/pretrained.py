"""The methods of a transformers model that a compressed one needs to have done differently."""

from typing import Any
from warnings import warn

import torch
from torch import nn

from pympo.nn.building import Held
from pympo.nn.discovery import matrix_of
from pympo.nn.embedding import MPOEmbedding
from pympo.nn.formats import Bands, Dense, GaugeFixedMPO
from pympo.nn.formats.network_slice import with_stacks_once
from pympo.nn.module import CompactLayer
from pympo.nn.weights import Weight, find_weights, replace


def resize_token_embeddings(model: Any, *args: Any, **kwargs: Any) -> nn.Module:
    """As in transformers. A compressed table or head gains the new tokens as a dense band."""
    ends = (model.get_input_embeddings(), model.get_output_embeddings())
    before = [
        weight
        for weight in find_weights(model)
        if isinstance(weight.layers[0], CompactLayer) and any(end in weight.layers for end in ends)
    ]
    replace(model, {weight: weight.matrix().clone() for weight in before})
    try:
        type(model).resize_token_embeddings(model, *args, **kwargs)
    finally:
        after = {name: weight for weight in find_weights(model) for name in weight.names}
        resized = ((after[old.name], _resized(old, after[old.name])) for old in before)
        replace(model, {weight: held for weight, held in resized if held is not None})
    return model.get_input_embeddings()


def _resized(old: Weight, new: Weight) -> Held | None:
    """The old weight with the rows that the new, dense one has gained; None if it lost some."""
    if new.shape == old.shape:
        return old.form or old.cores
    zeroes_a_row = any(
        isinstance(table, MPOEmbedding) and table.padding_idx is not None for table in old.layers
    )
    if new.shape[0] < old.shape[0] or zeroes_a_row:
        warn(f"{old.name} is dense after resizing; compress the model again.", stacklevel=4)
        return None
    kept, added = torch.arange(new.shape[0]).tensor_split([old.shape[0]])
    rows = matrix_of(new.layers[0])[old.shape[0] :].detach().clone()
    return Bands(
        [kept, added], [old.form or GaugeFixedMPO.from_cores(old.cores, old.shape), Dense(rows)]
    )


def save_pretrained(
    model: Any,
    save_directory: Any,
    is_main_process: bool = True,
    state_dict: dict[str, Any] | None = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """As in transformers, which refuses shared tensors that it does not know: each goes in once."""
    if not getattr(model, "_hf_peft_config_loaded", False):  # then only the adapter is saved
        repeats = tuple(
            f"{name}.{part}."
            for weight in find_weights(model)
            for name in weight.names[1:]
            for part in ("cores", "form")
        )
        state = model.state_dict() if state_dict is None else state_dict
        state_dict = with_stacks_once({n: t for n, t in state.items() if not n.startswith(repeats)})
    save = type(model).save_pretrained
    return save(model, save_directory, is_main_process, state_dict, *args, **kwargs)


def get_expanded_tied_weights_keys(model: Any, *args: Any, **kwargs: Any) -> dict[str, str]:
    """As in transformers, where `tie_weights` seeks each tied weight among the parameters."""
    weights: dict[nn.Module, Any] = {
        layer: layer.weight
        for layer in model.modules()
        if isinstance(layer, CompactLayer) and "weight" not in layer._parameters
    }
    try:
        for layer, weight in weights.items():
            layer._parameters["weight"] = weight
        return type(model).get_expanded_tied_weights_keys(model, *args, **kwargs)
    finally:
        for layer in weights:
            layer._parameters.pop("weight", None)


METHODS = (resize_token_embeddings, save_pretrained, get_expanded_tied_weights_keys)
