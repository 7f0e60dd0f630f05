"""Folding an adapter into the weights that it updates."""

from math import prod

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.arguments import Model, require_loaded
from pympo.nn.formats import MPO, Adapted, Dense, GaugeFixedFormat, NetworkSlice, WeightFormat
from pympo.nn.formats.adapted import adapted_in
from pympo.nn.formats.low_rank import as_cores
from pympo.nn.weights import Weight, find_weights, replace
from pympo.system.devices import in_float64
from pympo.system.progress import warn
from pympo.tensor.cores import add_mpos, trainable
from pympo.tensor.layout import low_rank_layout


def merge_adapter(model: Model) -> Model:
    """Make each W₀ + s ΔW one weight, in place, and let the whole model train again.

    The function stays the same, up to rounding to the model's dtype. A dense weight stays dense,
    at no cost in size or time. An MPO with an "mpo" adapter stays an MPO, and a low-rank weight
    with a "shared" one stays low rank; their bonds add up. Any other compressed weight becomes
    dense, and there is a warning.

    Args:
        model: A module that has an adapter.

    Returns:
        The model, or the new layer if `model` is itself a layer.

    Example:
        >>> import pympo
        >>> layer = pympo.add_adapter(pympo.MPOLinear(128, 128, chi=8), "mpo", chi=2)
        >>> pympo.merge_adapter(layer).bonds
        (10,)
    """
    require_loaded(model)
    if not adapted_in(model):
        raise InputError("The model has no adapter to merge; pympo.add_adapter gives it one.")
    forms = _merged_forms(model, dense_only=False)
    compressed = (w for w in forms if isinstance(w.form, Adapted) and not _is_dense(w.form))
    if grown := [weight for weight in compressed if isinstance(forms[weight], Dense)]:
        warn(
            f"Merging makes {len(grown)} of the compressed weights dense, such as "
            f"{grown[0].name or 'this one'}. Compress the result again; or leave the adapter "
            "unmerged, for it saves and exports at the small size."
        )
    return _thawed(replace(model, forms))


def merged(model: Model, *, dense_only: bool = False) -> Model:
    """`merge_adapter` for any model, and silently. `dense_only` spares compressed weights."""
    forms = _merged_forms(model, dense_only)
    return _thawed(replace(model, forms)) if forms else model


def _thawed(model: Model) -> Model:
    for parameter in model.parameters():
        parameter.requires_grad = parameter.is_floating_point()
    return model


def _is_dense(form: Adapted) -> bool:
    return isinstance(form.base, Dense)


@torch.no_grad()
def _merged_forms(model: nn.Module, dense_only: bool) -> dict[Weight, WeightFormat]:
    return {
        weight: _as_one_mpo(form, weight.dtype) or Dense(form.matrix())
        for weight in find_weights(model)
        if isinstance(form := weight.form, Adapted) and (_is_dense(form) or not dense_only)
    }


def _as_one_mpo(form: Adapted, dtype: torch.dtype) -> WeightFormat | None:
    """The sum in the base's own format, if both have cores of the same modes and it is compact."""
    base, update = form.base, form.update
    if not isinstance(base, MPO | GaugeFixedFormat):
        return None
    is_low_rank = base.layout == low_rank_layout(*form.shape)
    cores: list[Tensor]
    if isinstance(update, MPO) and update.layout == base.layout:
        cores = update.cores()
    elif isinstance(update, NetworkSlice) and update.has_factors and is_low_rank:
        cores = as_cores(*update.factors())
    else:
        return None
    cores = [in_float64(core) for core in (form.update_scale * cores[0], *cores[1:])]
    cores = add_mpos([in_float64(core) for core in base.cores()], cores)
    if sum(core.numel() for core in cores) >= prod(form.shape):
        return None
    if isinstance(base, GaugeFixedFormat):
        return base.from_cores(cores, form.shape)
    return MPO(trainable(cores, dtype), form.shape)
