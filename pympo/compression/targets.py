"""Which weights of a model to compress."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.mpo.cores import require_real_and_finite
from pympo.mpo.layout import Layout, choose_layout
from pympo.nn.discovery import Linear, is_conv1d, is_linear, matrix_of, shape_of
from pympo.nn.linear import MPOLinear


@dataclass(frozen=True, eq=False)
class Target:
    """One weight, with every layer that uses it."""

    name: str
    layers: list[Linear]
    obstacle: str | None
    """Why it must stay as it is, if it must."""

    @property
    def layout(self) -> Layout:
        """An MPO layer's own, or else the default."""
        layer = self.layers[0]
        if isinstance(layer, MPOLinear):
            return Layout(*shape_of(layer), layer.out_modes, layer.in_modes)
        return choose_layout(*shape_of(layer))

    @property
    def dtype(self) -> torch.dtype:
        return _handle(self.layers[0]).dtype

    @property
    def requires_grad(self) -> bool:
        return _handle(self.layers[0]).requires_grad

    def matrix(self) -> Tensor:
        """W (out, in), in at least float32."""
        weight = matrix_of(self.layers[0]).detach()
        return weight.to(torch.promote_types(weight.dtype, torch.float32))


def find_targets(model: nn.Module, patterns: str | Sequence[str] | None) -> list[Target]:
    """A pattern is a glob for a layer's dotted name or its last parts; None means every layer."""
    modules = dict(model.named_modules(remove_duplicate=False))
    chosen = matching_names([name for name, m in modules.items() if is_linear(m)], patterns)
    users = defaultdict(list)
    for name, module in modules.items():
        for parameter in _own_parameters(module):
            users[parameter].append(name)

    targets: dict[Tensor, Target] = {}
    for name in chosen:
        layer = modules[name]
        assert is_linear(layer)
        if (handle := _handle(layer)) in targets:
            continue
        require_real_and_finite(f"The weight of {name or 'the layer'}", handle)
        if handle.is_meta:
            raise InputError(
                f"{name or 'The layer'} is on the meta device; load its weights first."
            )
        sharers = {user: modules[user] for user in users[handle]}
        layers = [m for m in dict.fromkeys([layer, *sharers.values()]) if is_linear(m)]
        targets[handle] = Target(name, layers, _obstacle(layer, sharers))
    return list(targets.values())


def matching_names(names: list[str], patterns: str | Sequence[str] | None) -> list[str]:
    if not names:
        raise InputError("The model has no nn.Linear, Conv1D or MPOLinear layer to compress.")
    if patterns is None:
        return names
    matched = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns or [""]:
        found = [n for n in names if fnmatchcase(n, pattern) or fnmatchcase(n, f"*.{pattern}")]
        if not found:
            raise InputError(
                f"The pattern {pattern!r} matches no linear layer; "
                f"the names are like {', '.join(map(repr, names[:3]))}."
            )
        matched.update(found)
    return [name for name in names if name in matched]


def _handle(layer: Linear) -> Tensor:
    """The parameter by which layers that share a weight are recognised."""
    return layer.cores[0] if isinstance(layer, MPOLinear) else layer.weight


def _own_parameters(module: nn.Module) -> list[Tensor]:
    if isinstance(module, MPOLinear):
        return list(module.cores)
    return [] if isinstance(module, nn.ParameterList) else list(module.parameters(recurse=False))


def _obstacle(layer: Linear, sharers: dict[str, nn.Module]) -> str | None:
    for name, module in sharers.items():
        if not is_linear(module) or is_conv1d(module) != is_conv1d(layer):
            return f"tied to {name}"
    plain = (nn.Linear.forward, MPOLinear.forward)
    for module in (layer, *sharers.values()):
        if not sharers or not (is_conv1d(module) or type(module).forward in plain):
            return "not a plain linear layer"
        if module._forward_hooks or module._forward_pre_hooks:
            return "has forward hooks"
    return None
