"""Muon (Jordan et al. 2024) for matrices and MPO cores.

`torch.optim.Muon` takes only 2-D parameters, one at a time, and works in bfloat16, which is slow on
most CPUs.
"""

from collections import defaultdict
from collections.abc import Iterable
from math import prod

import torch
from torch import Tensor

_MOMENTUM = 0.95
_ADAMW_UPDATE_RMS = 0.2


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, orthogonalised, and scaled so that AdamW's rate and decay carry over.

    A core is seen as the matrix (left bond · out) × (in · right bond).
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            by_shape = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is not None:
                    by_shape[parameter.shape].append(parameter)
            for shape, parameters in by_shape.items():
                rows, columns = prod(shape[: len(shape) // 2]), prod(shape[len(shape) // 2 :])
                directions = torch.stack([self._nesterov(p) for p in parameters])
                updates = orthogonalise(directions.reshape(-1, rows, columns)).reshape(-1, *shape)
                rate = group["lr"] * _ADAMW_UPDATE_RMS * max(rows, columns) ** 0.5
                for parameter, update in zip(parameters, updates, strict=True):
                    parameter.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=rate)

    def _nesterov(self, parameter: Tensor) -> Tensor:
        state, gradient = self.state[parameter], parameter.grad
        assert gradient is not None
        if not state:
            state["momentum"] = torch.zeros_like(parameter)
        return gradient.lerp(state["momentum"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)


def orthogonalise(matrices: Tensor) -> Tensor:
    """U S Vᵀ → about U Vᵀ for a stack (n, rows, columns), by five quintic Newton–Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    a, b, c = 3.4445, -4.7750, 2.0315
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
