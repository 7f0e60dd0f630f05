"""Our layers inside transformers and PEFT, which know a layer only by its torch class.

There each of ours is also an `nn.Linear` or an `nn.Embedding`. Neither library is imported here.
"""

from functools import partial
from typing import Any, TypeVar

from torch import Tensor, nn

from pympo.mpo.plan import is_traced
from pympo.nn.arguments import require_module
from pympo.nn.discovery import is_compressed, is_conv1d, shape_of
from pympo.nn.embedding import MPOEmbedding
from pympo.nn.formed import FormEmbedding, FormLinear, GaugedLinear
from pympo.nn.lazy import LazyWeight, lost_write
from pympo.nn.linear import MPOLinear
from pympo.nn.module import CompactLayer

Model = TypeVar("Model", bound=nn.Module)


class Hosted(CompactLayer):
    _is_hf_initialized = True

    @property
    def weight(self) -> Tensor:
        return self.matrix() if is_traced() else LazyWeight.of(self, shape_of(self))  # type: ignore[arg-type]

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif not (isinstance(value, LazyWeight) and _same_holders(self, value.layer)):
            raise lost_write()  # tying what is tied already is the one write that changes nothing


class _HostedTable(Hosted):
    max_norm, norm_type, scale_grad_by_freq, sparse = None, 2.0, False, False


class HostedMPOLinear(Hosted, MPOLinear, nn.Linear): ...  # type: ignore[misc, override]


class HostedGaugedLinear(Hosted, GaugedLinear, nn.Linear): ...  # type: ignore[misc, override]


class HostedFormLinear(Hosted, FormLinear, nn.Linear): ...  # type: ignore[misc, override]


class HostedMPOEmbedding(_HostedTable, MPOEmbedding, nn.Embedding): ...  # type: ignore[misc, override]


class HostedFormEmbedding(_HostedTable, FormEmbedding, nn.Embedding): ...  # type: ignore[misc, override]


_HOSTED: dict[type, type] = {
    MPOLinear: HostedMPOLinear,
    GaugedLinear: HostedGaugedLinear,
    FormLinear: HostedFormLinear,
    MPOEmbedding: HostedMPOEmbedding,
    FormEmbedding: HostedFormEmbedding,
}


def for_peft(model: Model) -> Model:
    """Let PEFT see a model's MPO layers as `nn.Linear` and `nn.Embedding`, in place.

    `compress` and `load` do this inside transformers and PEFT models. Call it for any other model,
    and after putting MPO layers in by hand.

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


def settle(model: nn.Module) -> None:
    """Bring the hosts in a model up to date with its layers."""
    from pympo.nn import pretrained  # it replaces layers in turn

    for module in model.modules():
        if _comes_from(module, "peft."):
            for_peft(module)
            _transpose_adapters(module)
        elif _comes_from(module, "transformers.modeling_utils"):
            for_peft(module)
            for method in pretrained.METHODS:
                own = vars(module).get(method.__name__)
                if own is None and hasattr(module, method.__name__) and is_compressed(module):
                    vars(module)[method.__name__] = partial(method, module)
                elif getattr(own, "func", None) is method and not is_compressed(module):
                    del vars(module)[method.__name__]


def _transpose_adapters(wrapper: nn.Module) -> None:
    """PEFT notes whether the layer that it wraps is a `Conv1D`, and merges accordingly."""
    base = wrapper._modules.get("base_layer")
    if base is not None and (is_conv1d(base) or isinstance(base, nn.Linear)):
        for part in wrapper.modules():
            if "fan_in_fan_out" in vars(part):
                vars(part)["fan_in_fan_out"] = is_conv1d(base)


def _comes_from(module: nn.Module, package: str) -> bool:
    return any(kind.__module__.startswith(package) for kind in type(module).__mro__)


def _same_holders(a: CompactLayer, b: CompactLayer) -> bool:
    return list(map(id, a.holders())) == list(map(id, b.holders()))
