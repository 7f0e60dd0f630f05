"""Loading a `state_dict` into a model whose weights may be in other formats."""

from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Mapping
from copy import deepcopy

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.checks import require_loaded
from pympo.nn.discovery import Layer
from pympo.nn.formats import Dense, NetworkSlice, PlainCores, WeightFormat
from pympo.nn.formats.decoding import under
from pympo.nn.formats.network_slice import Stack, with_stacks_repeated
from pympo.nn.layers import CompactLayer, is_placeholder
from pympo.nn.weights import Model, Weight, find_weights, replace, swap

Tensors = dict[str, Tensor]


def load_state_dict(model: Model, state_dict: Mapping[str, Tensor]) -> Model:
    """Make a dense model the compressed one that `state_dict` came from, in place.

    Each weight takes the format that its tensors describe. Parameters are tied where the tensors
    are the same memory, and stay tied where the model ties them and the tensors are equal or given
    once.

    Args:
        model: A module of the same architecture. On the meta device it takes the tensors
            themselves, so that its dense weights are never allocated.
        state_dict: The tensors of a compressed or dense model.

    Returns:
        The model, or the new layer if `model` is itself a layer.

    Example:
        >>> import pympo, torch
        >>> small = torch.nn.Sequential(pympo.MPOLinear(64, 64, chi=2))
        >>> dense = torch.nn.Sequential(torch.nn.Linear(64, 64))
        >>> pympo.load_state_dict(dense, small.state_dict())[0].bonds
        (2,)
    """
    require_loaded(model)
    assign = any(parameter.is_meta for parameter in model.parameters())
    modules = dict(model.named_modules(remove_duplicate=False))
    parameters = dict(model.named_parameters(remove_duplicate=False))
    state_dict = with_stacks_repeated(state_dict)
    changes = _changes(model, state_dict, copy=not assign)
    loaded = replace(model, changes)
    try:
        loaded.load_state_dict(_tie(loaded, state_dict, assign), assign=assign)
    except (RuntimeError, InputError) as error:
        names = [name for weight in changes for name in weight.names]
        swap(model, {loaded.get_submodule(name): modules[name] for name in names})
        for name, parameter in parameters.items():
            _set_parameter(model, name, parameter)
        if isinstance(error, InputError):
            raise
        first_problem = str(error).splitlines()[:2][-1].strip()[:200]
        raise InputError(f"The weights do not fit the model ({first_problem})") from error
    return loaded


def _changes(
    model: nn.Module, state: Mapping[str, Tensor], copy: bool
) -> dict[Weight, WeightFormat]:
    """The new format of each weight that is compact in the model or in the state."""
    changes: dict[Weight, WeightFormat] = {}
    forms: dict[Hashable, WeightFormat] = {}
    stacks: list[tuple[Tensors, Stack]] = []
    for weight in find_weights(model):
        for part, tensors in _parts(weight, state):
            if "cores.0" in tensors:
                mpo = _restore(part.name, under("cores.", tensors), part.shape)
                changes[part] = deepcopy(mpo) if copy else mpo
            elif stored := under("form.", tensors):
                key = frozenset(
                    (n, _memory_key(t))
                    for n, t in stored.items()
                    if t.is_floating_point() and t.numel()
                )
                if key not in forms:
                    form = _restore(part.name, stored)
                    forms[key] = form = deepcopy(form) if copy else form
                    _share_stacks(form, stored, stacks)
                changes[part] = forms[key]
            elif isinstance(part.layers[0], CompactLayer):  # load_state_dict fills it later
                changes[part] = Dense(torch.empty(part.shape, dtype=part.dtype, device=part.device))
    return changes


def _share_stacks(form: WeightFormat, stored: Tensors, stacks: list[tuple[Tensors, Stack]]) -> None:
    """Make slices with equal networks share one. `stacks` collects the networks seen so far."""
    for name, part in list(form.named_modules()):
        if isinstance(part, NetworkSlice):
            stacks.append((own := under(f"{name}.stack.".lstrip("."), stored), part.stack))
            part.stack = next(stack for known, stack in stacks if _all_equal(known, own))


def _parts(weight: Weight, state: Mapping[str, Tensor]) -> list[tuple[Weight, Tensors]]:
    """The weight with its tensors; or several, where the state has untied its layers."""
    given: dict[Layer, Tensors] = defaultdict(dict)
    for name, layer in weight.users.items():
        for key, tensor in under(f"{name}.".lstrip("."), state).items():
            is_dense = key == "weight" and not is_placeholder(tensor)
            if is_dense or key.startswith(("cores.", "form.")):
                given[layer][key] = tensor
    parts: list[tuple[dict[str, Layer], Tensors]] = []
    for name, layer in weight.users.items() if given else ():
        tensors = given.get(layer) or next(iter(given.values()))
        for users, known in parts:
            if _all_equal(known, tensors):
                users[name] = layer
                break
        else:
            parts.append(({name: layer}, tensors))
    return [(Weight(users), tensors) for users, tensors in parts]


def _restore(name: str, tensors: Tensors, shape: tuple[int, int] | None = None) -> WeightFormat:
    """Plain cores need the layer's `shape`; every other format knows its own."""
    try:
        return PlainCores.from_tensors(tensors, shape) if shape else WeightFormat.restore(tensors)
    except InputError as error:
        raise InputError(f"{name or 'The layer'}: {error}") from error


def _tie(model: nn.Module, state_dict: Mapping[str, Tensor], assign: bool) -> Tensors:
    """Tie and untie the model's parameters as the state has them, and complete the state."""
    state: Tensors = dict(state_dict)
    if hasattr(state_dict, "_metadata"):  # the versions of torch's own modules
        state = OrderedDict(state)
        state._metadata = state_dict._metadata  # type: ignore[attr-defined]
    aliases: dict[Tensor, list[str]] = defaultdict(list)
    for name, tensor in model.state_dict(keep_vars=True).items():
        if isinstance(tensor, Tensor):
            aliases[tensor].append(name)

    owners: dict[Hashable, nn.Parameter] = {}
    for old, names in aliases.items():
        first = next((state[name] for name in names if name in state), None)
        if not isinstance(first, Tensor):
            continue
        for name in names:
            if name not in state or _equal(state[name], first):
                state[name] = first
            values = state[name]
            if not isinstance(old, nn.Parameter) or not _fits(values, old):
                continue
            if (memory := _memory_key(values)) not in owners:
                owners[memory] = old
                if assign or values is not first:
                    data = values.detach() if assign else torch.empty_like(old)
                    owners[memory] = nn.Parameter(data, old.requires_grad)
            if assign:
                state[name] = owners[memory]
            elif owners[memory] is not old:
                _set_parameter(model, name, owners[memory])
    return state


def _fits(values: Tensor, parameter: Tensor) -> bool:
    return values.shape == parameter.shape and values.is_floating_point()


def _set_parameter(model: nn.Module, name: str, parameter: nn.Parameter) -> None:
    owner, _, attribute = name.rpartition(".")
    model.get_submodule(owner)._parameters[attribute] = parameter


def _memory_key(tensor: Tensor) -> Hashable:
    """A key that is equal for tensors that are the same view of the same memory."""
    if type(tensor) not in (Tensor, nn.Parameter) or tensor.is_sparse or not tensor.data_ptr():
        return id(tensor)
    return tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


def _equal(a: Tensor, b: Tensor) -> bool:
    return _memory_key(a) == _memory_key(b) or (
        a.dtype == b.dtype and (a.is_meta or torch.equal(a, b))
    )


def _all_equal(a: Tensors, b: Tensors) -> bool:
    return a.keys() == b.keys() and all(_equal(a[name], b[name]) for name in a)
