"""Adding and merging adapters: a small trainable tensor network that updates each weight."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pympo.errors import InputError, option
from pympo.nn.checks import Model, require_loaded
from pympo.nn.discovery import matrix_of
from pympo.nn.formats import (
    Adapted,
    Dense,
    GaugeFixedFormat,
    NetworkSlice,
    PlainCores,
    WeightFormat,
)
from pympo.nn.formats.adapted import adapted_in
from pympo.nn.formats.low_rank import as_cores
from pympo.nn.formats.network_slice import Stack
from pympo.nn.modes import StatedModes, stated_layouts
from pympo.nn.networked import plan_stacks
from pympo.nn.plugins import comes_from
from pympo.nn.weights import Weight, find_weights, matching_weights, replace
from pympo.system.devices import in_float64
from pympo.system.progress import warn
from pympo.tensor.algebra import add_mpos
from pympo.tensor.cores import trainable
from pympo.tensor.layout import Layout, choose_layout, low_rank_layout, require_positive_integers
from pympo.tensor.networks.description import ADAPTERS, STACK, Network
from pympo.tensor.networks.wiring import rms


class _InitScale(NamedTuple):
    """Adam moves each entry by about its rate, so these decide how fast an update changes."""

    node_size: float
    """The RMS of the nodes."""
    relative_norm: float
    """‖s ΔW‖ / ‖W₀‖, if the node that starts at zero were drawn like the others."""


_MPO_INIT, _NETWORK_INIT = _InitScale(0.1, 0.1), _InitScale(0.03, 0.01)


def add_adapter(
    model: Model,
    kind: str | Network = "mpo",
    chi: int | None = None,
    targets: str | Sequence[str] | None = None,
    *,
    modes: StatedModes | None = None,
    sites: int | None = None,
) -> Model:
    """Freeze a model, in place, and make its weights W₀ + s ΔW, where only ΔW trains.

    One node of ΔW starts at zero, so the model starts as the function that it was. The others are
    drawn from torch's generator. The fixed scale s follows the size of W₀, so that Adam at a rate
    of about 0.01 suits every model. In a half-precision model, ΔW is float32.

    Args:
        model: Any module, dense or compressed.
        kind: "mpo" gives each layer an MPO of its own. "shared" cuts the weights of all the
            blocks into square tiles, and gives them one tensor train: tile = U G V, with the same
            U (width, χ) and V (χ, width) for all, and a core G (χ, χ) for each. A `Network` of
            your own works too.
        chi: The size of the bonds. The default is 2 for "mpo" and 8 for "shared".
        targets: Globs for the layers' dotted names, as in `compress`. The default is every linear
            layer of the numbered blocks, or of the model if it has no blocks.
        modes, sites: For "mpo", the layouts, as in `compress`. By default an MPO's update has the
            MPO's own modes, and any other update those of `MPOLinear`.

    Returns:
        The model, or the new layer if `model` is itself a layer. `pympo.save` writes only what
        the model that it was loaded from does not have.

    Example:
        >>> import pympo
        >>> model = pympo.add_adapter(pympo.load("shakespeare-chi16"), "shared", chi=4)
        >>> sum(p.numel() for p in model.parameters() if p.requires_grad)  # 48 tiles
        1792
    """
    require_loaded(model)
    network, chi = resolve_kind(kind, chi)
    if adapted_in(model):
        raise InputError(
            "The model already has an adapter; train that further, or call pympo.merge_adapter."
        )
    if any(comes_from(module, "peft.") for module in model.modules()):
        raise InputError("The model has a PEFT adapter; call its merge_and_unload() first.")
    weights = _adaptable(model, targets)
    layouts = stated_layouts(weights, modes, sites)
    if network is None:
        updates = {weight: _mpo(weight, chi or 1, layouts.get(weight)) for weight in weights}
    elif layouts:
        raise InputError(
            f"{option('modes')} and {option('sites')} shape an MPO on each layer; leave them out, "
            "or choose the adapter mpo."
        )
    else:
        updates = _slices(weights, network, chi)
    forms = {
        weight: Adapted(weight.form or Dense(matrix_of(weight.layers[0])), *update)
        for weight, update in updates.items()
    }
    model = replace(model, forms)
    vars(model).pop("compression_report", None)
    for weight, form in forms.items():  # `replace` gave all of it the weight's dtype
        dtype = torch.promote_types(weight.dtype, torch.float32)
        form.update.to(dtype)
        form.update_scale = updates[weight][1].to(weight.device, dtype)
    return freeze_base(model)


def resolve_kind(kind: str | Network, chi: int | None) -> tuple[Network | None, int | None]:
    """The adapter's network, or None for an MPO on each layer, and the size of its bonds."""
    if chi is not None:
        require_positive_integers(option("chi"), chi)
    if isinstance(kind, Network):
        return kind, chi
    if not isinstance(kind, str) or kind not in ADAPTERS:
        raise InputError(
            f"An adapter is {', '.join(ADAPTERS)} or a pympo.Network, not {kind!r:.60}."
        )
    return ADAPTERS[kind].network, chi or ADAPTERS[kind].chi


def freeze_base(model: Model) -> Model:
    """Let the adapter's parameters require gradients, and no others."""
    model.requires_grad_(False)
    for form in adapted_in(model).values():
        form.update.requires_grad_(True)
    return model


def describe_adapter(model: nn.Module) -> dict[str, Any] | None:
    """Its `kind`, its largest bond `chi`, and how many `layers` and `parameters` it has."""
    updates = nn.ModuleList(form.update for form in adapted_in(model).values())
    if not updates:
        return None
    kind: object
    kind, bonds = updates[0].kind, [b for u in updates for b in getattr(u, "bonds", ())]
    if isinstance(updates[0], NetworkSlice):
        wiring = updates[0].stack.wiring
        kind, bonds = wiring.network.name, [wiring.sizes[b] for b in wiring.network.bond_indices]
    size = sum(parameter.numel() for parameter in updates.parameters())
    return {"kind": kind, "chi": max(bonds, default=1), "layers": len(updates), "parameters": size}


def _adaptable(model: nn.Module, targets: str | Sequence[str] | None) -> list[Weight]:
    linears = [weight for weight in find_weights(model) if weight.linears]
    if not linears:
        raise InputError("The model has no linear layer to adapt; name a model that has some.")
    chosen = matching_weights(linears, targets)
    if targets is None:
        chosen = [weight for weight in _in_blocks(chosen) if not _obstacle(weight)] or chosen
    for weight in chosen:
        if reason := _obstacle(weight):
            raise InputError(
                f"{weight.name or 'The layer'} cannot take an adapter ({reason}); "
                f"choose other layers with {option('targets')}."
            )
        weight.require_values()
    return chosen


def _in_blocks(weights: list[Weight]) -> list[Weight]:
    """The weights with a number in their names, or all if there are none.

    A leading number counts only if there is no other. It may be a stage of a pipeline, such as the
    last linear layer of a `SentenceTransformer`.
    """
    for first in (1, 0):
        if found := [w for w in weights if any(map(str.isdecimal, w.name.split(".")[first:]))]:
            return found
    return weights


def _obstacle(weight: Weight) -> str | None:
    return "a linear layer shares it with an embedding" if weight.embeddings else weight.obstacle


def _mpo(weight: Weight, chi: int, layout: Layout | None) -> tuple[WeightFormat, Tensor]:
    """ΔW and s. An MPO's update has its modes, so that the two merge into one MPO."""
    layout = layout or (weight.layout if weight.kind == "mpo" else choose_layout(*weight.shape))
    shapes = layout.core_shapes(layout.clamp(chi))
    cores = [_MPO_INIT.node_size * torch.randn(shape, device="cpu") for shape in shapes]
    update = PlainCores(cores, weight.shape)
    scale = _scale(weight, update, _MPO_INIT)
    nn.init.zeros_(update[len(cores) // 2])
    return update, scale


def _slices(
    weights: list[Weight], network: Network, chi: int | None
) -> dict[Weight, tuple[WeightFormat, Tensor]]:
    """ΔW and s for each weight that the network gives."""
    updates: dict[Weight, tuple[WeightFormat, Tensor]] = {}
    for wiring, places in plan_stacks(weights, network, chi):
        nodes, _ = wiring.balance(wiring.draw(), _NETWORK_INIT.node_size)
        stack = Stack(wiring, [node.float() for node in nodes])
        for weight, place in places.items():
            update = NetworkSlice(stack, place, torch.ones((), device="cpu"))
            updates[weight] = update, _scale(weight, update, _NETWORK_INIT)
        nn.init.zeros_(stack.nodes[_starts_at_zero(network)])
    return updates


def _starts_at_zero(network: Network) -> int:
    """The middle one of the nodes that differ from block to block, or else of all but the gains."""
    nodes = [number for number, is_gain in enumerate(network.is_gain) if not is_gain]
    nodes = [number for number in nodes if set(STACK) & set(network.indices[number])] or nodes
    return nodes[len(nodes) // 2]


@torch.no_grad()
def _scale(weight: Weight, update: WeightFormat, init: _InitScale) -> Tensor:
    size = rms(weight.matrix()) or weight.shape[1] ** -0.5
    return torch.tensor(init.relative_norm * size / rms(update.matrix()), device="cpu")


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
    return _unfrozen(replace(model, forms))


def merged(model: Model, *, dense_only: bool = False) -> Model:
    """`merge_adapter` without its errors and warning. `dense_only` skips compressed weights."""
    forms = _merged_forms(model, dense_only)
    return _unfrozen(replace(model, forms)) if forms else model


def _unfrozen(model: Model) -> Model:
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
    if not isinstance(base, PlainCores | GaugeFixedFormat):
        return None
    is_low_rank = base.layout == low_rank_layout(*form.shape)
    cores: list[Tensor]
    if isinstance(update, PlainCores) and update.layout == base.layout:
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
    return PlainCores(trainable(cores, dtype), form.shape)
