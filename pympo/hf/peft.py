"""Compact layers inside PEFT and transformers, which know a layer only by its torch class.

PEFT chooses an adapter by `isinstance(layer, nn.Linear)`, and its one hook for other classes is
private and set on each config. So there each layer takes a subclass that is also an `nn.Linear` or
an `nn.Embedding`. Elsewhere it is neither, since code that finds one writes to its weight.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from pympo.errors import PympoError
from pympo.hf.lazy_weight import LOST_WRITE, LazyWeight
from pympo.nn.checks import Model, require_module
from pympo.nn.discovery import is_transposed
from pympo.nn.layers import CompactEmbedding, CompactLayer, CompactLinear, MPOEmbedding, MPOLinear
from pympo.nn.plugins import Plugin, comes_from
from pympo.tensor.plan import is_traced


class Hosted(CompactLayer):
    """A compact layer inside a transformers or PEFT model, whose `weight` is a `LazyWeight`."""

    _is_hf_initialized = True

    @property
    def weight(self) -> Tensor:
        return self.matrix() if is_traced() else LazyWeight.of(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif not (isinstance(value, LazyWeight) and _same_parameters(self, value.layer)):
            raise PympoError(LOST_WRITE)  # only retying a tied weight changes nothing


class _HostedTable(Hosted):
    max_norm, norm_type, scale_grad_by_freq, sparse = None, 2.0, False, False


class HostedMPOLinear(Hosted, MPOLinear, nn.Linear): ...  # type: ignore[misc, override]


class HostedLinear(Hosted, CompactLinear, nn.Linear): ...  # type: ignore[misc, override]


class HostedMPOEmbedding(_HostedTable, MPOEmbedding, nn.Embedding): ...  # type: ignore[misc, override]


class HostedEmbedding(_HostedTable, CompactEmbedding, nn.Embedding): ...  # type: ignore[misc, override]


_HOSTED: dict[type, type] = {
    MPOLinear: HostedMPOLinear,
    CompactLinear: HostedLinear,
    MPOEmbedding: HostedMPOEmbedding,
    CompactEmbedding: HostedEmbedding,
}


def for_peft(model: Model) -> Model:
    """Let PEFT see a model's MPO layers as `nn.Linear` and `nn.Embedding`, in place.

    `compress` and `load` do this inside transformers and PEFT models. Call it for any other model,
    and after putting MPO layers in by hand.

    Args:
        model: Any module with compressed layers.

    Returns:
        The same model. Writing to a compressed layer's `weight` now raises `PympoError`.

    Example:
        >>> import pympo, torch
        >>> model = pympo.for_peft(torch.nn.Sequential(pympo.MPOLinear(64, 64, chi=2)))
        >>> isinstance(model[0], torch.nn.Linear), model[0].bonds
        (True, (2,))
    """
    require_module(model)
    for module in model.modules():
        if type(module) in _HOSTED:
            module.__class__ = _HOSTED[type(module)]
    return model


class Peft(Plugin):
    def after_replace(self, model: nn.Module, layers: Mapping[nn.Module, nn.Module]) -> None:
        for old, new in layers.items():
            if isinstance(old, Hosted):
                for_peft(new)
        for module in model.modules():
            if comes_from(module, "peft."):
                _transpose_adapters(for_peft(module))


def _transpose_adapters(wrapper: nn.Module) -> None:
    """PEFT notes whether the layer that it wraps is a `Conv1D`, and merges accordingly."""
    base = wrapper._modules.get("base_layer")
    if base is not None and (is_transposed(base) or isinstance(base, nn.Linear)):
        for part in wrapper.modules():
            if "fan_in_fan_out" in vars(part):
                vars(part)["fan_in_fan_out"] = is_transposed(base)


def _same_parameters(a: CompactLayer, b: CompactLayer) -> bool:
    return list(map(id, a.weight_parameters())) == list(map(id, b.weight_parameters()))


PLUGIN = Peft()
