"""The scale of a model's weights, also on the meta device, where they have no values."""

from collections.abc import Sequence
from contextlib import suppress
from math import prod
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from pympo.errors import InputError
from pympo.nn.checks import copy_model
from pympo.nn.weights import Weight
from pympo.system.modes import seeded

_CPU = torch.device("cpu")
_SAMPLED_ENTRIES = 2**14  # they give a scale to within 1%
_ENTRYWISE_TAGS = {torch.Tag.pointwise, torch.Tag.nondeterministic_seeded}
_ENTRYWISE = {"detach", "empty_like", "copy_", "fill_", "zero_", "any"}


def weight_scales(model: nn.Module, weights: Sequence[Weight]) -> dict[Weight, float]:
    """The root mean square of each weight. On the meta device, the one that it would start with."""
    twin = _initialised_twin(model) if any(w.device.type == "meta" for w in weights) else model

    def scale(weight: Weight) -> float:
        if weight.device.type != "meta":
            return _rms(weight.matrix())
        if weight.form is not None:
            raise InputError(
                f"{weight.name or 'The layer'} is compressed and on the meta device, so its scale "
                "is unknown; convert the dense model."
            )
        sample: Any = twin.get_submodule(weight.name).weight
        return _rms(sample.entries)

    return {weight: scale(weight) for weight in weights}


def _rms(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values)) / prod(values.shape) ** 0.5


def _initialised_twin(model: nn.Module) -> nn.Module:
    """A copy whose parameters are `_Sample`s, after every initialiser that its modules have.

    Those are torch's `reset_parameters`, from the inside out, and then the `_init_weights(module)`
    of transformers, timm and nanoGPT. One that needs more than a sample is passed over.
    """
    stand_ins: dict[Any, Any] = {b: torch.empty_like(b, device="meta") for b in model.buffers()}
    for p in model.parameters():
        entries = torch.zeros(_SAMPLED_ENTRIES, device=_CPU)
        stand_ins[p] = nn.Parameter(_Sample(entries, p.shape), requires_grad=False)
    twin = copy_model(model, stand_ins)
    calls: list[tuple[Any, ...]] = [
        (getattr(module, name),)
        for module in reversed([*twin.modules()])
        for name in ("reset_parameters", "_reset_parameters")
        if hasattr(module, name)
    ]
    for owner in twin.modules():
        if hasattr(owner, "_init_weights"):
            calls += [(owner._init_weights, module) for module in reversed([*owner.modules()])]
    with seeded(_CPU, 0), torch.device("meta"):
        for initialise, *arguments in calls:
            with suppress(RuntimeError, TypeError):
                initialise(*arguments)
    return twin


class _Sample(Tensor):
    """It has a weight's shape but only a few `entries`, on which entrywise operations act."""

    entries: Tensor

    def __new__(cls, entries: Tensor, shape: Sequence[int]) -> "_Sample":
        sample = Tensor._make_wrapper_subclass(cls, shape, dtype=entries.dtype, device=_CPU)
        sample.entries = entries
        return sample

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if func._opname not in _ENTRYWISE and _ENTRYWISE_TAGS.isdisjoint(func.tags):
            raise NotImplementedError(f"{func} needs the whole weight")
        shape = next(each.shape for each in args if isinstance(each, cls))
        result = func(*tree_map_only(cls, lambda each: each.entries, args), **kwargs or {})
        return cls(result, shape) if result.ndim else result
