"""A recipe's parameter update: clipping, the schedule, Muon and AdamW."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.discovery import linear_layers
from pympo.training.muon import ADAMW_STATE, Muon, first_state, node_groups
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


class Optimiser:
    """An update never waits for the device: the rates, the clipping and the guard are tensors."""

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
            elif group == "hidden" and recipe.optimiser == "muon" and parameter.ndim >= 2:
                for_muon.append(parameter)
            else:
                decayed.append(parameter)
        device = next(iter(self._names)).device
        rate_dtype = torch.float64 if device.type == "cpu" else torch.float32  # as AdamW reads it
        self._rate, self._head_rate = torch.zeros(2, dtype=rate_dtype, device=device)
        self._halted = torch.zeros((), dtype=torch.float32, device=device)
        groups: list[dict[str, Any]] = [
            {"params": decayed, "orthogonalise": False},
            {"params": undecayed, "orthogonalise": False, "weight_decay": 0.0},
            {"params": head, "orthogonalise": False, "weight_decay": 0.0, "lr": self._head_rate},
            {"params": [p for p in for_muon if p not in nodes]},
            {"params": [p for p in for_muon if p in nodes], "stacked": True},
        ]
        self._has_head = bool(head)
        self._muon = Muon(groups, self._rate, recipe.weight_decay, recipe.momentum)
        self._muon.found_inf = self._halted  # as `GradScaler` tells an optimiser to skip its step

    @property
    def parameters(self) -> list[Tensor]:
        return list(self._names)

    def clear_gradients(self) -> None:
        for parameter in self._names:
            parameter.grad = None

    def schedule(self, step: int) -> None:
        """Set the rates of this step."""
        rate = self._recipe.learning_rate_at(step)
        self._rate.fill_(rate)
        if self._has_head:
            self._head_rate.fill_(rate * HEAD_RATE / max(HEAD_RATE, self._recipe.learning_rate))

    @torch.no_grad()
    def update(self) -> Tensor:
        """Clip and apply the gradients, and return the norm that they had.

        Like PicoGPT.jl and unlike `clip_grad_norm_`, clipping scales by clip / norm exactly. From
        the first norm that is not finite, no update changes a weight, however late that is noticed.
        """
        gradients = [p.grad for p in self._names if p.grad is not None]
        norm = nn.utils.get_total_norm(gradients)
        self._halted.masked_fill_(~norm.isfinite(), 1)
        if self._recipe.clip:
            torch._foreach_mul_(gradients, (self._recipe.clip / norm).clamp(max=1))
        self._muon.step()
        return norm

    def moments(self, parameter: Tensor) -> dict[str, Tensor]:
        """One parameter's live state, to be changed along with its shape."""
        return self._muon.state.get(parameter, {})

    def state(self) -> dict[str, Tensor]:
        """The moments and counters, as {"<parameter's name>/<kind>": tensor}.

        It is empty before the first update. After it, a parameter that has had no gradient has
        zeros, so that a key that is missing always means damage.
        """
        if not self._muon.state:
            return {}
        return {
            key: self.moments(p)[kind] if kind in self.moments(p) else first_state(p, kind)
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
        for key, (parameter, kind) in keys.items():
            self._muon.state[parameter][kind] = first_state(parameter, kind).copy_(tensors[key])

    def _keys(self) -> dict[str, tuple[Tensor, str]]:
        return {
            f"{self._names[parameter]}/{kind}": (parameter, kind)
            for group in self._muon.param_groups
            for parameter in group["params"]
            for kind in (("momentum",) if group["orthogonalise"] else ADAMW_STATE)
        }
