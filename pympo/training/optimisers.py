"""A recipe's parameter update: clipping, the schedule, Muon and AdamW."""

from collections.abc import Callable, Mapping
from typing import Literal

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.discovery import linear_layers
from pympo.nn.formats.network_slice import slices_by_stack
from pympo.training.muon import Muon
from pympo.training.recipes import Recipe

Group = Literal["hidden", "outer", "vector", "head"]
"""Muon takes the hidden weights, if the recipe has Muon. Vectors decay only if it says so. The
dense head beside an adapter learns at a peak rate of at most `HEAD_RATE`, without decay."""
HEAD_RATE = 1e-3
Grouping = Callable[[str, Tensor], Group]
"""The rule that puts a parameter, given with its name, in its group."""


def by_position(model: nn.Module) -> Grouping:
    """The linear layers of numbered blocks are hidden. Embeddings, heads and the rest are outer."""
    hidden = {
        parameter
        for name, layer in linear_layers(model).items()
        if any(part.isdecimal() for part in name.split("."))
        for parameter in layer.parameters()
    }
    return lambda _, p: "vector" if p.ndim < 2 else "hidden" if p in hidden else "outer"


def node_groups(model: nn.Module) -> dict[Tensor, Group]:
    """A network says itself how its nodes learn, whatever the rule for the rest."""
    return {
        node: "vector" if is_gain or node.ndim < 2 else "hidden"
        for stack in slices_by_stack(model)
        for node, is_gain in zip(stack.nodes, stack.wiring.network.is_gain, strict=True)
    }


class Optimiser:
    def __init__(self, model: nn.Module, recipe: Recipe, grouping: Grouping | None = None) -> None:
        self._recipe, grouping = recipe, grouping or by_position(model)
        self._names: dict[Tensor, str] = {
            p: name for name, p in model.named_parameters() if p.requires_grad
        }
        if not self._names:
            raise InputError("The model has nothing to train; let a parameter require gradients.")
        for_muon, decayed, undecayed, head = [], [], [], []
        nodes = node_groups(model)
        for parameter, name in self._names.items():
            group = nodes.get(parameter) or grouping(name, parameter)
            if group == "head":
                head.append(parameter)
            elif group == "vector" and not recipe.decay_vectors:
                undecayed.append(parameter)
            elif group == "hidden" and recipe.optimiser == "muon":
                for_muon.append(parameter)
            else:
                decayed.append(parameter)
        rate, momentum = recipe.learning_rate, recipe.momentum
        groups = [
            {"params": decayed, "weight_decay": recipe.weight_decay},
            {"params": undecayed, "weight_decay": 0.0},
            {"params": head, "weight_decay": 0.0, "pace": HEAD_RATE / max(HEAD_RATE, rate)},
        ]
        fused = all(p.device.type in ("cpu", "cuda", "mps") for p in self._names)
        self._parts: list[torch.optim.Optimizer] = [
            torch.optim.AdamW(groups, rate, betas=(min(0.9, momentum), 0.95), fused=fused)
        ]
        if for_muon:
            self._parts.append(Muon(for_muon, rate, recipe.weight_decay, momentum, nodes))

    @property
    def parameters(self) -> list[Tensor]:
        return list(self._names)

    def gradient_norm(self) -> Tensor:
        return nn.utils.get_total_norm([p.grad for p in self._names if p.grad is not None])

    def clear_gradients(self) -> None:
        for parameter in self._names:
            parameter.grad = None

    def update(self, step: int, norm: float) -> None:
        """Apply the gradients, whose norm this is, as step number `step`.

        Like PicoGPT.jl and unlike `clip_grad_norm_`, clipping scales by clip / norm exactly.
        """
        if norm > self._recipe.clip > 0:
            gradients = [p.grad for p in self._names if p.grad is not None]
            torch._foreach_mul_(gradients, self._recipe.clip / norm)
        for part in self._parts:
            for group in part.param_groups:
                group["lr"] = self._recipe.learning_rate_at(step) * group.get("pace", 1)
            part.step()

    def moments(self, parameter: Tensor) -> dict[str, Tensor]:
        """One parameter's live state, to be changed along with its shape."""
        return next((part.state[parameter] for part in self._parts if parameter in part.state), {})

    def state(self) -> dict[str, Tensor]:
        """The moments and counters, as {"<parameter's name>/<kind>": tensor}.

        It is empty before the first update. After it, a parameter that has had no gradient has
        zeros, so that a key that is missing always means damage.
        """
        if not any(part.state for part in self._parts):
            return {}
        return {
            key: self.moments(p)[kind] if kind in self.moments(p) else _zero(p, kind)
            for key, (p, kind) in self._keys().items()
        }

    def load_state(self, tensors: Mapping[str, Tensor]) -> None:
        """Take on what `state` gave after an update. Anything else is refused by its key."""
        keys = self._keys()
        faults = [f"lacks {key!r}" for key in keys if key not in tensors][:1]
        faults += [f"has an unknown {key!r}" for key in tensors if key not in keys][:1]
        if faults:
            raise InputError(f"The optimiser's state {' and '.join(faults)}.")
        for key, (parameter, kind) in keys.items():
            tensor, shape = tensors[key], () if kind == "step" else tuple(parameter.shape)
            if tensor.shape != shape:
                raise InputError(f"The optimiser's {key!r} is {tuple(tensor.shape)}, not {shape}.")
            never_negative = kind in ("step", "exp_avg_sq")
            if (
                not tensor.is_floating_point()
                or tensor.isnan().any()
                or (never_negative and (tensor < 0).any())
            ):
                raise InputError(f"The optimiser's {key!r} holds impossible values.")
        for part in self._parts:
            state = {
                index: {kind: tensors[f"{self._names[p]}/{kind}"].clone() for kind in _kinds(part)}
                for index, p in enumerate(_parameters(part))
            }
            part.load_state_dict({**part.state_dict(), "state": state})

    def _keys(self) -> dict[str, tuple[Tensor, str]]:
        return {
            f"{self._names[parameter]}/{kind}": (parameter, kind)
            for part in self._parts
            for parameter in _parameters(part)
            for kind in _kinds(part)
        }


def _parameters(part: torch.optim.Optimizer) -> list[Tensor]:
    return [parameter for group in part.param_groups for parameter in group["params"]]


def _kinds(part: torch.optim.Optimizer) -> tuple[str, ...]:
    return ("momentum",) if isinstance(part, Muon) else ("step", "exp_avg", "exp_avg_sq")


def _zero(parameter: Tensor, kind: str) -> Tensor:
    return torch.zeros(()) if kind == "step" else torch.zeros_like(parameter)
