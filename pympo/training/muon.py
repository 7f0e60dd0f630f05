"""Muon (Jordan et al. 2024) for matrices and MPO cores.

`torch.optim.Muon` takes only 2-D parameters, one at a time, and works in bfloat16, which is slow on
most CPUs.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import prod

import torch
from torch import Tensor

_LARGE = 256
_ADAMW_UPDATE_RMS = 0.2


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, orthogonalised, and scaled so that AdamW's rate and decay carry over.

    A core is seen as the matrix (left bond · out) × (in · right bond), and a network's node, one of
    `stacked`, as matrices over its last two axes.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        weight_decay: float,
        momentum: float = 0.95,
        stacked: Iterable[Tensor] = (),
    ) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self._momentum, self._stacked = momentum, set(stacked)

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parameters = [p for p in group["params"] if p.grad is not None]
            if not parameters:
                continue
            alike = defaultdict(list)
            for parameter, direction in zip(parameters, self._nesterov(parameters), strict=True):
                if parameter in self._stacked:
                    matrix = direction.reshape(-1, *direction.shape[-2:])
                else:
                    matrix = direction.reshape(1, prod(direction.shape[: direction.ndim // 2]), -1)
                alike[matrix.shape, matrix.dtype].append((parameter, matrix))
            torch._foreach_mul_(parameters, 1 - group["lr"] * group["weight_decay"])
            for (shape, _), pairs in alike.items():
                members, matrices = zip(*pairs, strict=True)
                stack = orthogonalise(torch.cat(matrices)).contiguous().chunk(len(members))
                updates = [update.view_as(p) for p, update in zip(members, stack, strict=True)]
                rate = group["lr"] * _ADAMW_UPDATE_RMS * max(shape[1:]) ** 0.5
                torch._foreach_sub_(members, updates, alpha=rate)

    def _nesterov(self, parameters: list[Tensor]) -> Sequence[Tensor]:
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter]["momentum"] = torch.zeros_like(parameter)
        momenta = [self.state[parameter]["momentum"] for parameter in parameters]
        gradients = [p.grad for p in parameters if p.grad is not None]
        torch._foreach_lerp_(momenta, gradients, 1 - self._momentum)
        return torch._foreach_lerp(gradients, momenta, self._momentum)


def orthogonalise(matrices: Tensor) -> Tensor:
    """U S Vᵀ → about U Vᵀ for a stack (n, rows, columns), by five quintic Newton–Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT.contiguous()).mT
    a, b, c = 3.4445, -4.7750, 2.0315
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-12)
    if x.shape[1] >= _LARGE and x.shape[2] >= 2 * x.shape[1]:  # iterate on the short side alone
        gram = product = x @ x.mT
        for step in range(5):
            factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
            factor.diagonal(dim1=1, dim2=2).add_(a)
            product = factor @ product if step else factor
            gram = factor @ gram @ factor if step < 4 else gram
        return product @ x
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
