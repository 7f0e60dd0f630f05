"""A recipe's parameter update: clipping, the schedule, Muon and AdamW."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from pympo.training.muon import Muon
from pympo.training.recipes import Recipe


class Optimiser:
    def __init__(self, model: nn.Module, recipe: Recipe) -> None:
        self._recipe = recipe
        self._names: dict[Tensor, str] = {
            p: name for name, p in model.named_parameters() if p.requires_grad
        }
        for_muon, decayed, undecayed = [], [], []
        for parameter, name in self._names.items():
            if parameter.ndim == 1 and not recipe.decay_vectors:
                undecayed.append(parameter)
            elif parameter.ndim > 1 and recipe.optimiser == "muon" and name.startswith("blocks."):
                for_muon.append(parameter)
            else:
                decayed.append(parameter)
        groups = [
            {"params": decayed, "weight_decay": recipe.weight_decay},
            {"params": undecayed, "weight_decay": 0.0},
        ]
        self._parts: list[torch.optim.Optimizer] = [
            torch.optim.AdamW(groups, recipe.learning_rate, betas=(0.9, 0.95), fused=True)
        ]
        if for_muon:
            self._parts.append(Muon(for_muon, recipe.learning_rate, recipe.weight_decay))

    def update(self, step: int) -> float:
        """Apply and clear the gradients, as step number `step`. Returns their norm before clipping.

        Like PicoGPT.jl and unlike `clip_grad_norm_`, clipping scales by clip / norm exactly.
        """
        gradients = [p.grad for p in self._names if p.grad is not None]
        norm = float(nn.utils.get_total_norm(gradients))
        if norm > self._recipe.clip > 0:
            torch._foreach_mul_(gradients, self._recipe.clip / norm)
        for part in self._parts:
            for group in part.param_groups:
                group["lr"] = self._recipe.learning_rate_at(step)
            part.step()
            part.zero_grad()
        return norm

    def moments(self, parameter: Tensor) -> dict[str, Tensor]:
        """One parameter's live state, to be changed along with its shape."""
        return next((part.state[parameter] for part in self._parts if parameter in part.state), {})

    def state(self) -> dict[str, Tensor]:
        """The moments and counters, as {"<parameter's name>/<kind>": tensor}."""
        return {
            f"{self._names[parameter]}/{kind}": tensor
            for part in self._parts
            for parameter, state in part.state.items()
            for kind, tensor in state.items()
        }

    def load_state(self, tensors: Mapping[str, Tensor]) -> None:
        by_name: dict[str, dict[str, Tensor]] = {}
        for key, tensor in tensors.items():
            name, _, kind = key.partition("/")
            by_name.setdefault(name, {})[kind] = tensor
        for part in self._parts:
            names = [self._names[p] for group in part.param_groups for p in group["params"]]
            state = {index: by_name[name] for index, name in enumerate(names) if name in by_name}
            part.load_state_dict({**part.state_dict(), "state": state})
