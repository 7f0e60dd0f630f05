"""Muon (Jordan et al. 2024) for matrices and MPO cores.

`torch.optim.Muon` takes only 2-D parameters, one at a time, and works in bfloat16, which is slow on
most CPUs.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from math import prod

import torch
from torch import Tensor

from pympo.system.products import true_float32

_LARGE = 256
_ADAMW_UPDATE_RMS = 0.2
_CPU_LAUNCH, _GPU_LAUNCH = 1e6, 1e8  # roughly the multiply-adds that take as long as a launch
_CPU_SMALL = 3e6  # the multiply-adds below which oneDNN takes longer to start than it saves


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, orthogonalised, and scaled so that AdamW's rate and decay carry over.

    A core is seen as the matrix (left bond · out) × (in · right bond), and a network's node, one of
    `stacked`, as matrices over its last two axes. `lr` may be a tensor on the device.
    """

    found_inf: Tensor | float = 0.0
    """As in torch's fused optimisers: if it is 1, `step` leaves the parameters as they are."""

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float | Tensor,
        weight_decay: float,
        momentum: float = 0.95,
        stacked: Iterable[Tensor] = (),
    ) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self._momentum, self._stacked = momentum, set(stacked)

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            alike = defaultdict(list)
            for p in group["params"]:
                if p.grad is not None:
                    alike[p.shape, p.dtype, p in self._stacked].append(p)
            if not (parameters := [p for members in alike.values() for p in members]):
                continue
            directions = iter(self._nesterov(parameters))
            stacks = [torch.stack([next(directions) for _ in each]) for each in alike.values()]
            matrices = [
                stack.view(-1, *(shape[-2:] if is_node else _unfolded(shape)))
                for (shape, _, is_node), stack in zip(alike, stacks, strict=True)
            ]
            rate = group["lr"] * (1 - self.found_inf)
            for batch in _batches(matrices):
                _replace_by_updates(batch, rate)
            if group["weight_decay"]:
                torch._foreach_mul_(parameters, 1 - rate * group["weight_decay"])
            torch._foreach_sub_(
                parameters, [update for stack in stacks for update in stack.unbind()]
            )

    def _nesterov(self, parameters: list[Tensor]) -> Sequence[Tensor]:
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter]["momentum"] = torch.zeros_like(parameter)
        momenta = [self.state[parameter]["momentum"] for parameter in parameters]
        gradients = [p.grad for p in parameters if p.grad is not None]
        torch._foreach_lerp_(momenta, gradients, 1 - self._momentum)
        return torch._foreach_lerp(gradients, momenta, self._momentum)


def _unfolded(shape: Sequence[int]) -> tuple[int, int]:
    return prod(shape[: len(shape) // 2]), prod(shape[len(shape) // 2 :])


def _batches(stacks: list[Tensor]) -> list[list[Tensor]]:
    """Wide views of the stacks, grouped wherever padding them to one shape beats more launches."""
    wide = [stack if stack.shape[1] <= stack.shape[2] else stack.mT for stack in stacks]
    launch = _CPU_LAUNCH if wide[0].is_cpu else _GPU_LAUNCH
    batches: list[list[Tensor]] = []
    for stack in sorted(wide, key=lambda stack: stack.shape[1:]):
        last = batches[-1] if batches and batches[-1][0].dtype == stack.dtype else None
        if last and _work([*last, stack]) <= _work(last) + _work([stack]) + launch:
            last.append(stack)
        else:
            batches.append([stack])
    return batches


def _padded_shape(batch: list[Tensor]) -> tuple[int, int, int]:
    counts, rows, columns = zip(*(stack.shape for stack in batch), strict=True)
    return sum(counts), max(rows), max(columns)


def _work(batch: list[Tensor]) -> int:
    """The multiply-adds of X Xᵀ."""
    count, rows, columns = _padded_shape(batch)
    return count * rows * rows * columns


def _replace_by_updates(batch: list[Tensor], rate: float | Tensor) -> None:
    """Each matrix becomes rate · 0.2 √columns · U Vᵀ. Padding with zeros does not change U Vᵀ."""
    padded, counts = batch[0].new_zeros(_padded_shape(batch)), [len(stack) for stack in batch]
    for stack, place in zip(batch, padded.split(counts), strict=True):
        place[:, : stack.shape[1], : stack.shape[2]] = stack
    is_small = padded.is_cpu and _work(batch) < _CPU_SMALL
    with true_float32() if is_small else nullcontext():
        updates = orthogonalise(padded)
    updates.nan_to_num_(0, 0, 0).mul_(rate)  # a rate of 0 must give 0, whatever the gradient was
    for stack, update in zip(batch, updates.split(counts), strict=True):
        _, rows, columns = stack.shape
        torch.mul(update[:, :rows, :columns], _ADAMW_UPDATE_RMS * columns**0.5, out=stack)


def orthogonalise(matrices: Tensor) -> Tensor:
    """U S Vᵀ → about U Vᵀ for a stack (n, rows, columns), by five quintic Newton–Schulz steps.

    It is faster on wide matrices than on their transposes.
    """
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
