"""Converting all the weights of a model between dense, plain MPO and gauge-fixed formats."""

from collections.abc import Sequence

import torch
from torch import nn

from pympo.errors import InputError, option
from pympo.nn.checks import copy_model, require_loaded
from pympo.nn.discovery import matrix_of
from pympo.nn.formats import Dense, GaugeFixedFormat, MPOFormat, PlainCores, WeightFormat
from pympo.nn.formats.network_slice import slices_by_stack
from pympo.nn.layers import CompactLayer, MPOEmbedding, MPOModule, decomposed_mpo, empty_mpo
from pympo.nn.modes import StatedModes, chosen_weights, mpo_layouts
from pympo.nn.scale import weight_scales
from pympo.nn.weights import Model, Weight, find_weights, has_replaced_forward, replace
from pympo.system.devices import in_float64
from pympo.system.progress import warn
from pympo.tensor.canonical import move_centre
from pympo.tensor.cores import trainable
from pympo.tensor.layout import Layout


def to_mpo(
    model: Model,
    chi: int,
    fit: bool = False,
    *,
    targets: str | Sequence[str] | None = None,
    modes: StatedModes | None = None,
    sites: int | None = None,
    low_rank: bool = False,
    inplace: bool = False,
) -> Model:
    """The model with an MPO for each linear layer, ready to be trained.

    Ties, biases, dtypes, devices and `requires_grad` stay. Embeddings, and the head of a language
    model, stay dense unless `targets` or `modes` names them. Convolutions always do.

    Args:
        model: Any module. It may be on the meta device, and then no dense weight is allocated.
        chi: The size of every bond, which is cut to the bond's largest possible rank.
        fit: False draws random cores, whose matrix has the root mean square of the weight that it
            replaces. On the meta device, that is the scale at which the model would initialise the
            weight. `reset_parameters` draws at that scale again. True takes the weights' TT-SVD.
        targets: Globs for the layers' dotted names, as in `compress`.
        modes: The out modes and in modes of the layers that match a pattern, as in `compress`.
        sites: The number of cores, with balanced modes, of every MPO that `modes` does not name.
        low_rank: Make every MPO a product of two matrices, of rank `chi`.
        inplace: Change `model` itself, and not a copy.

    Returns:
        The converted model. Use it even with `inplace`, since `model` may itself be a layer.

    Example:
        >>> import pympo, torch
        >>> with torch.device("meta"):
        ...     model = torch.nn.Sequential(torch.nn.Linear(65_536, 65_536))  # 17 GB of values
        >>> small = pympo.to_mpo(model, chi=8).to_empty(device="cpu")
        >>> small[0].reset_parameters()
        >>> small(torch.randn(65_536)).shape, small[0].bonds
        (torch.Size([65536]), (8, 8, 8, 8))
    """
    require_loaded(model)
    model = model if inplace else copy_model(model)
    chosen = chosen_weights(model, targets, modes)
    layouts = mpo_layouts(_replaceable(chosen), modes, sites, low_rank)
    for weight in layouts:
        if fit or weight.device.type != "meta":
            weight.require_values()
    if fit:
        model = replace(model, {w: _decomposed(w, chi, layout) for w, layout in layouts.items()})
    else:
        forms = {w: empty_mpo(layout, chi, w.device, w.dtype) for w, layout in layouts.items()}
        scales = weight_scales(model, list(layouts))
        model = replace(model, forms)
        for weight, scale in scales.items():
            for layer in map(model.get_submodule, weight.names):
                assert isinstance(layer, MPOModule)
                layer.initial_std = scale
                layer.draw_cores(scale)
    vars(model).pop("compression_report", None)
    return model


def _replaceable(weights: list[Weight]) -> list[Weight]:
    free = [weight for weight in weights if not weight.skip_reason]
    if not weights:
        raise InputError(f"The model has only embeddings; name them with {option('targets')}.")
    if stuck := [weight for weight in weights if weight.skip_reason]:
        others = f" and {len(stuck) - 1} more" if stuck[1:] else ""
        problem = f"{stuck[0].name or 'The layer'}{others} cannot become an MPO"
        if not free:
            raise InputError(f"{problem} ({stuck[0].skip_reason}); choose other layers.")
        warn(f"{problem} ({stuck[0].skip_reason}).")
    return free


def _decomposed(weight: Weight, chi: int, layout: Layout) -> PlainCores:
    return decomposed_mpo(weight.matrix(), chi, None, layout.out_modes, layout.in_modes)


def decompress(model: Model, *, inplace: bool = False) -> Model:
    """The same function with plain dense layers. Layers that shared a weight still do.

    Args:
        model: Any module. Its compressed layers and embeddings are multiplied out.
        inplace: Change `model` itself, and not a copy.

    Returns:
        The dense model. Use it even with `inplace`, since `model` may itself be a layer.

    Example:
        >>> import pympo
        >>> pympo.decompress(pympo.MPOLinear(64, 32, chi=2))
        Linear(in_features=64, out_features=32, bias=True)
    """
    require_loaded(model)
    for name, layer in model.named_modules():
        if isinstance(layer, CompactLayer) and has_replaced_forward(layer):
            raise InputError(f"The forward of {name or 'the layer'} was replaced; remove it first.")
    model = model if inplace else copy_model(model)
    vars(model).pop("compression_report", None)
    compact = [w for w in find_weights(model) if w.form is not None]
    with torch.no_grad():
        parts = [part for weight in compact for part in _by_padding(weight)]
        return replace(model, {part: Dense(matrix_of(part.layers[0]).clone()) for part in parts})


def free_gauge(model: Model) -> Model:
    """Give the gauge-fixed layers that a budget makes plain, trainable cores, in place.

    The function stays the same, and each bond χ costs χ² more parameters. Rounded linear layers
    become floats again. Banded and rounded tables stay, and so do tables with a `padding_idx`,
    whose row plain cores would make zero.

    Args:
        model: Any module. Make its optimiser afterwards, since the layers get new parameters.

    Returns:
        The model, or the new layer if `model` is itself a layer.

    Example:
        >>> import pympo, torch
        >>> small = pympo.compress(torch.nn.Sequential(torch.nn.Linear(64, 64)), budget=0.5)
        >>> isinstance(pympo.free_gauge(small)[0].cores[0], torch.nn.Parameter)
        True
    """
    require_loaded(model)
    for stack in slices_by_stack(model):
        stack.unround()
    weights = filter(is_constrained, find_weights(model))
    return replace(model, {weight: _unconstrained(weight) for weight in weights})


def is_constrained(weight: Weight) -> bool:
    """Whether `free_gauge` would change its format."""
    if isinstance(weight.form, GaugeFixedFormat):
        return all(table.padding_idx is None for table in weight.embeddings)
    if weight.form is None or weight.cores or weight.embeddings:
        return False
    return isinstance(weight.form, MPOFormat) or weight.kind == "dense"


def _unconstrained(weight: Weight) -> WeightFormat:
    if not isinstance(weight.form, MPOFormat):
        return Dense(weight.matrix())
    cores = [in_float64(core.detach()) for core in weight.form.cores()]
    move_centre(cores, 0, len(cores) - 1)  # the gauge of TT-SVD, which trains well
    return PlainCores(trainable(cores, weight.dtype), weight.shape)


def decompose_layers(model: nn.Module, chi: int) -> None:
    """Make every dense linear weight its TT-SVD, in place. Unlike `compress`, even if it grows."""
    dense = [weight for weight in find_weights(model) if weight.kind == "dense" and weight.linears]
    replace(model, {weight: _decomposed(weight, chi, weight.layout) for weight in dense})


def _by_padding(weight: Weight) -> list[Weight]:
    """Split up the layers that see different matrices: an `MPOEmbedding` zeroes its padding row."""
    parts: dict[int | None, dict] = {}
    for name, layer in weight.users.items():
        zeroed = layer.padding_idx if isinstance(layer, MPOEmbedding) else None
        parts.setdefault(zeroed, {})[name] = layer
    return [Weight(users) for users in parts.values()]
