"""Compact layers inside a live transformers model. transformers is not imported here.

Four methods take each weight for an `nn.Parameter`, and transformers has no hook in any of them.
A quantiser (`register_quantizer`) is consulted only while loading and saving a folder. So a model
that has compact layers gets the `METHODS` below on its instance, and loses them with its last one.

A layer that is put in by hand tells its model nothing, and transformers' `save_pretrained` would
write a folder in which it comes back random. So that one method is also wrapped on the class.
"""

import sys
from collections.abc import Callable, Mapping
from functools import cache, partial, wraps
from typing import Any
from warnings import warn

import torch
from torch import nn

from pympo.hf.peft import for_peft
from pympo.hf.save_pretrained import save_pretrained, saves_peft_adapter
from pympo.nn.discovery import is_compressed, matrix_of
from pympo.nn.formats import Bands, Dense, GaugeFixedMPO, WeightFormat
from pympo.nn.layers import CompactLayer, MPOEmbedding, MPOModule
from pympo.nn.plugins import Plugin, comes_from
from pympo.nn.weights import Weight, find_weights, replace

_MODELS = "transformers.modeling_utils"
_HARMLESS_HOOKS = (
    ".make_inputs_require_grads",  # gradient checkpointing leaves it on the embedding
    ".output_capturing_hook",  # for output_hidden_states and its like
)
_SCALING = {"super", "forward", "embed_scale", "to", "weight", "dtype"}
"""The names in a `forward` that only scales its rows. T5Gemma 2's also replaces one of them."""
_SCALED = "_scaled_class"  # the attribute with the class that `decompress` restores


def resize_token_embeddings(model: Any, *args: Any, **kwargs: Any) -> nn.Module:
    """As in transformers. A compressed table or head gains the new tokens as a dense band."""
    ends = (model.get_input_embeddings(), model.get_output_embeddings())
    before = [
        weight
        for weight in find_weights(model)
        if isinstance(weight.layers[0], CompactLayer) and any(end in weight.layers for end in ends)
    ]
    replace(model, {weight: Dense(weight.matrix().clone()) for weight in before})
    try:
        type(model).resize_token_embeddings(model, *args, **kwargs)
    finally:
        after = {name: weight for weight in find_weights(model) for name in weight.names}
        resized = ((after[old.name], _resized(old, after[old.name])) for old in before)
        replace(model, {weight: form for weight, form in resized if form is not None})
    return model.get_input_embeddings()


def _resized(old: Weight, new: Weight) -> WeightFormat | None:
    """The old weight with the rows that the new, dense one has gained; None if it lost some."""
    if new.shape == old.shape:
        return old.form
    zeroes_a_row = any(
        isinstance(table, MPOEmbedding) and table.padding_idx is not None for table in old.layers
    )
    if new.shape[0] < old.shape[0] or zeroes_a_row:
        warn(f"{old.name} is dense after resizing; compress the model again.", stacklevel=4)
        return None
    kept, added = torch.arange(new.shape[0]).tensor_split([old.shape[0]])
    rows = matrix_of(new.layers[0])[old.shape[0] :].detach().clone()
    form: Any = GaugeFixedMPO.from_cores(old.cores, old.shape) if old.cores else old.form
    return Bands([kept, added], [form, Dense(rows)])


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


def _init_weights(model: Any, module: nn.Module) -> None:
    """As in transformers. A layer that `to_mpo` made draws its cores in place of its weight."""
    type(model)._init_weights(model, module)
    if isinstance(module, MPOModule) and module.initial_std is not None:
        module.draw_cores(module.initial_std)


METHODS = (resize_token_embeddings, save_pretrained, get_expanded_tied_weights_keys, _init_weights)


@cache
def _wrap_save_pretrained(base: Any) -> None:
    original = base.save_pretrained

    @wraps(original)
    def dispatch(model: Any, *args: Any, **kwargs: Any) -> Any:
        is_ours = is_compressed(model) and not saves_peft_adapter(model)
        return (save_pretrained if is_ours else original)(model, *args, **kwargs)

    base.save_pretrained = dispatch


class Transformers(Plugin):
    def expect_layers(self) -> None:
        if base := getattr(sys.modules.get(_MODELS), "PreTrainedModel", None):
            _wrap_save_pretrained(base)

    def is_transposed_linear(self, module: nn.Module) -> bool:
        kind = type(module)
        return kind.__name__ == "Conv1D" and kind.__module__.startswith("transformers.")

    def is_plain_linear(self, module: nn.Module) -> bool:
        return _name_in_transformers(type(module).forward) in (
            "Conv1D.forward",
            "FalconLinear.forward",
        )

    def is_scaled_table(self, module: nn.Module) -> bool:
        forward = type(module).forward
        is_named = _name_in_transformers(forward).endswith("ScaledWordEmbedding.forward")
        return is_named and _SCALING.issuperset(forward.__code__.co_names)

    def is_quantised(self, module: nn.Module) -> bool:
        return comes_from(module, _MODELS) and bool(getattr(module, "is_quantized", False))

    def is_harmless(self, hook: Callable[..., Any]) -> bool:
        return _name_in_transformers(hook).endswith(_HARMLESS_HOOKS)

    def after_replace(self, model: nn.Module, layers: Mapping[nn.Module, nn.Module]) -> None:
        for old, new in layers.items():
            if kind := type(old) if self.is_scaled_table(old) else getattr(old, _SCALED, None):
                _keep_scale(old, new, kind)
        for module in model.modules():
            if comes_from(module, _MODELS):
                _patch(for_peft(module))
        for layer in layers.values():
            if isinstance(layer, MPOModule) and all(p.is_meta for p in layer.parameters()):
                vars(layer)["_is_hf_initialized"] = False  # `init_weights` is still to come


def _keep_scale(old: Any, new: Any, kind: type) -> None:
    """Let a new table scale its rows as the old one did. A dense one is of its `kind` again."""
    if isinstance(new, CompactLayer):
        setattr(new, _SCALED, kind)
    else:
        new.__class__ = kind
    if torch.is_tensor(old.embed_scale):
        new.register_buffer("embed_scale", old.embed_scale, persistent=False)
    vars(new).update(item for item in vars(old).items() if item[0].endswith("embed_scale"))


def _name_in_transformers(function: Any) -> str:
    """Its qualified name if transformers defines it, and otherwise nothing."""
    is_theirs = (getattr(function, "__module__", None) or "").startswith("transformers.")
    return getattr(function, "__qualname__", "") if is_theirs else ""


def _patch(model: nn.Module) -> None:
    for method in METHODS:
        own = vars(model).get(method.__name__)
        if own is None and hasattr(model, method.__name__) and is_compressed(model):
            vars(model)[method.__name__] = partial(method, model)
        elif getattr(own, "func", None) is method and not is_compressed(model):
            del vars(model)[method.__name__]


PLUGIN = Transformers()
