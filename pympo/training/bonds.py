"""A bond that can be sorted, pruned and grown during training.

Every change maps the bond's index linearly, and the optimiser's moments go through the same map.
"""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from pympo.nn.formats.mpo import reshape_parameter
from pympo.nn.weights import find_weights
from pympo.training.optimisers import Optimiser


@dataclass(frozen=True, eq=False)
class Bond:
    """The bond between two cores. Slice α is `left[..., α]` together with `right[α]`."""

    left: nn.Parameter
    right: nn.Parameter
    optimiser: Optimiser

    @property
    def size(self) -> int:
        return len(self.right)

    @property
    def slice_parameters(self) -> int:
        return (self.left.numel() + self.right.numel()) // self.size

    @property
    def can_grow(self) -> bool:
        """Whether a further slice could add to the rank."""
        return self.size**2 < min(self.left.numel(), self.right.numel())

    @torch.no_grad()
    def sort(self) -> None:
        """Rotate the slices into falling order of weight. The function stays the same."""
        left, right = self.left.flatten(0, 2), self.right.flatten(1)
        weights = (left.T @ left + right @ right.T).cpu().double()
        self._map(torch.linalg.eigh(weights).eigenvectors.flip(1).to(left.dtype).to(left.device))

    @torch.no_grad()
    def prune(self) -> None:
        """Drop the last slice."""
        self._map(torch.eye(self.size, self.size - 1).to(self.left))

    @torch.no_grad()
    def grow(self, generator: torch.Generator) -> None:
        """Add a slice, random on the left and zero on the right. The function stays the same."""
        scale = self.left.square().mean().sqrt()
        self._map(torch.eye(self.size, self.size + 1).to(self.left))
        noise = torch.randn(self.left.shape[:3], generator=generator)
        self.left[..., -1] = scale * noise.to(self.left)

    def _map(self, matrix: Tensor) -> None:
        """Apply an (old size, new size) matrix to the bond's index in both cores."""
        for core, axis in ((self.left, 3), (self.right, 0)):

            def mapped(tensor: Tensor, by: Tensor, axis: int = axis) -> Tensor:
                return (tensor.movedim(axis, -1) @ by).movedim(-1, axis).contiguous()

            moments = self.optimiser.moments(core)
            for kind, moment in moments.items():
                if moment.ndim:  # not a step count
                    moments[kind] = mapped(moment, matrix**2 if kind == "exp_avg_sq" else matrix)
            reshape_parameter(core, mapped(core, matrix))


def find_bonds(model: nn.Module, optimiser: Optimiser) -> list[Bond]:
    return [Bond(left, right, optimiser) for left, right in free_bonds(model)]


def free_bonds(model: nn.Module) -> list[tuple[nn.Parameter, nn.Parameter]]:
    """The cores on both sides of each bond that may change, once however many layers share them.

    A bond is fixed if one of its cores is frozen, or has another neighbour in another layer.
    """
    chains = [weight.cores for weight in find_weights(model) if weight.cores]
    pairs = {(id(a), id(b)): (a, b) for cores in chains for a, b in pairwise(cores)}
    lefts, rights = Counter(a for a, _ in pairs), Counter(b for _, b in pairs)
    return [
        (left, right)
        for left, right in pairs.values()
        if lefts[id(left)] == rights[id(right)] == 1
        and isinstance(left, nn.Parameter)
        and isinstance(right, nn.Parameter)
        and left.requires_grad
        and right.requires_grad
    ]
