"""Bonds that grow and shrink during training, within a budget of parameters.

Every change maps a bond's index linearly, and the optimiser's moments go through the same map.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.gpt.model import PicoGPT
from pympo.nn.layers import count_parameters
from pympo.nn.linear import MPOLinear
from pympo.nn.module import reshape_parameter
from pympo.training.devices import Workers
from pympo.training.optimisers import Optimiser

_PRUNED_SHARE = 0.2  # of the bonds, each of which gives up one slice in a round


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
        weights = (left.T @ left + right @ right.T).double()
        self._map(torch.linalg.eigh(weights).eigenvectors.flip(1).to(left))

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


def require_within_budget(model: nn.Module, budget: int) -> None:
    """A budget of 0 is none."""
    if budget and not any(isinstance(module, MPOLinear) for module in model.modules()):
        raise InputError("A dense model has no bonds to adapt; use `pympo compress` on it first.")
    if budget and (size := count_parameters(model)) > budget:
        raise InputError(
            f"The model starts with {size:,} parameters, over the budget of {budget:,}; "
            "lower --chi, or use `pympo compress --budget` first."
        )


def find_bonds(model: nn.Module, optimiser: Optimiser) -> list[Bond]:
    return [
        Bond(layer.cores[k], layer.cores[k + 1], optimiser)
        for layer in model.modules()
        if isinstance(layer, MPOLinear)
        for k in range(len(layer.cores) - 1)
    ]


def adapt_bonds(
    model: PicoGPT, optimiser: Optimiser, budget: int, windows: Tensor, workers: Workers, seed: int
) -> None:
    """Move parameters to the bonds whose weakest slices matter most on these windows."""
    bonds = find_bonds(model, optimiser)
    for bond in bonds:
        bond.sort()
    share = windows.split(2)[workers.rank :: workers.count]
    worth = dict(zip(bonds, map(workers.sum, _worth(model, bonds, share)), strict=True))
    ranking = sorted(bonds, key=worth.__getitem__, reverse=True)

    pruned = [bond for bond in reversed(ranking) if bond.size > 1]
    pruned = pruned[: round(_PRUNED_SHARE * len(bonds))]
    for bond in pruned:
        bond.prune()

    spare, generator = budget - count_parameters(model), torch.Generator().manual_seed(seed)
    kept = [bond for bond in ranking if bond not in pruned]
    for queue in (kept, pruned[::-1]):  # what the others cannot use goes back
        while queue:
            bond = queue.pop(0)
            if bond.can_grow and bond.slice_parameters <= spare:
                spare -= bond.slice_parameters
                bond.grow(generator)
                queue.append(bond)


def _worth(model: PicoGPT, bonds: list[Bond], batches: Iterable[Tensor]) -> list[float]:
    """For each bond, how much its weakest quarter of slices matters to the loss, per parameter.

    A slice's saliency is Σ (∂loss/∂gate)² over batches, for a gate that multiplies the slice
    (Molchanov et al. 2019).
    """
    cores, worth = [bond.right for bond in bonds], [0.0] * len(bonds)
    for batch in batches:
        batch = batch.to(cores[0].device, torch.int64)
        loss = F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())
        for index, gradient in enumerate(torch.autograd.grad(loss, cores)):
            bond = bonds[index]
            saliency = (gradient * bond.right.detach()).flatten(1).sum(1).square()
            worth[index] += (
                float(saliency[-max(1, bond.size // 4) :].mean()) / bond.slice_parameters
            )
    return worth
