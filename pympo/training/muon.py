"""Muon (Jordan et al. 2024) for matrices and MPO cores.

`torch.optim.Muon` takes only 2-D parameters, one at a time, and works in bfloat16, which is slow on
most CPUs.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from math import prod
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT

from pympo.errors import InputError
from pympo.nn.formats.network_slice import slices_by_stack
from pympo.nn.modes import vocabulary_weights
from pympo.nn.weights import find_weights
from pympo.system.products import true_float32

ADAMW_STATE = ("exp_avg", "exp_avg_sq", "step")
_LARGE = 256
_ADAMW_UPDATE_RMS = 0.2
_CPU_LAUNCH, _GPU_LAUNCH = 1e6, 1e8  # roughly the multiply-adds that take as long as a launch
_CPU_SMALL = 3e6  # the multiply-adds below which oneDNN takes longer to start than it saves


class Muon(torch.optim.Optimizer):
    """Muon for matrices and MPO cores, and AdamW for the rest, as one optimiser with one rate.

    With U S Vᵀ the Nesterov momentum of a matrix (m, n), a step is
    W ← (1 − lr · weight_decay) W − lr · 0.2 √max(m, n) · U Vᵀ. That is the size of AdamW's step, so
    its rate and decay carry over. A core is the matrix (left bond · out) × (in · right bond).
    Biases and gains, which have fewer than two axes, take AdamW's steps and do not decay.

    Args:
        params: Parameters or groups of them, as for any optimiser. A group with
            `"orthogonalise": False` is left to AdamW. Or a model, of which Muon takes the linear
            layers, and AdamW the embeddings, a language model's head and all other weights.
        lr: The learning rate.
        weight_decay: The decoupled weight decay.
        momentum: Muon's. AdamW has β = (min(momentum, 0.9), 0.95).

    Attributes:
        param_groups: As in torch, so that its schedulers and `state_dict` work.

    Example:
        >>> import pympo, torch
        >>> layer, x = pympo.MPOLinear(64, 64, chi=4), torch.randn(32, 64)
        >>> optimiser, before = pympo.Muon(layer.parameters(), lr=0.01), layer(x).square().mean()
        >>> before.backward()
        >>> optimiser.step()
        >>> bool(layer(x).square().mean() < before)
        True
    """

    found_inf: Tensor | None = None
    """As in torch's fused optimisers: if it is 1, `step` leaves the parameters as they are."""

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float | Tensor = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
    ) -> None:
        if not (0 <= momentum < 1 and weight_decay >= 0 and (isinstance(lr, Tensor) or lr >= 0)):
            raise InputError("lr and weight_decay are from 0 up, and momentum from 0 to below 1.")
        settings = {"lr": lr, "weight_decay": weight_decay, "momentum": momentum}
        # A network's nodes are `stacked`: they are matrices over their last two axes.
        # `fused` makes `load_state_dict` put AdamW's counters on the parameters' device.
        settings |= {"orthogonalise": True, "stacked": False, "fused": True}
        super().__init__(_groups_of(params) if isinstance(params, nn.Module) else params, settings)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            reached = [p for p in group["params"] if p.grad is not None]
            if group["orthogonalise"]:
                self._muon([p for p in reached if p.ndim >= 2], group)
                self._adamw([p for p in reached if p.ndim < 2], group | {"weight_decay": 0.0})
            else:
                self._adamw(reached, group)
        return loss

    def _muon(self, parameters: list[Tensor], group: dict[str, Any]) -> None:
        alike = defaultdict(list)
        for p in parameters:
            alike[p.shape, p.dtype, p.device].append(p)
        if not (parameters := [p for members in alike.values() for p in members]):
            return
        momenta, gradients = self._moments(parameters, "momentum"), _gradients(parameters)
        torch._foreach_lerp_(momenta, gradients, 1 - group["momentum"])
        directions = iter(torch._foreach_lerp(gradients, momenta, group["momentum"]))
        stacks = [_stacked([next(directions) for _ in each]) for each in alike.values()]
        matrices = [
            stack.view(-1, *(shape[-2:] if group["stacked"] else _unfolded(shape)))
            for (shape, *_), stack in zip(alike, stacks, strict=True)
        ]
        rate = group["lr"] if self.found_inf is None else group["lr"] * (1 - self.found_inf)
        for batch in _batches(matrices):
            _replace_by_updates(batch, rate)
        if group["weight_decay"]:
            torch._foreach_mul_(parameters, 1 - rate * group["weight_decay"])
        torch._foreach_sub_(parameters, [update for stack in stacks for update in stack.unbind()])

    def _adamw(self, parameters: list[Tensor], group: dict[str, Any]) -> None:
        if not parameters:
            return
        means, squares, steps = (self._moments(parameters, kind) for kind in ADAMW_STATE)
        has_complex = any(map(torch.is_complex, parameters))
        adamw(
            *(parameters, _gradients(parameters), means, squares, [], steps),
            lr=group["lr"],
            beta1=min(0.9, group["momentum"]),
            beta2=0.95,
            eps=1e-8,
            weight_decay=group["weight_decay"],
            fused=not has_complex,
            has_complex=has_complex,
            found_inf=self.found_inf,
            amsgrad=False,
            maximize=False,
        )

    def _moments(self, parameters: list[Tensor], kind: str) -> list[Tensor]:
        for parameter in parameters:
            if kind not in self.state[parameter]:
                self.state[parameter][kind] = first_state(parameter, kind)
        return [self.state[parameter][kind] for parameter in parameters]


def first_state(parameter: Tensor, kind: str) -> Tensor:
    if kind == "step":
        return parameter.new_zeros((), dtype=torch.float32)
    return torch.zeros_like(parameter)


def node_groups(model: nn.Module) -> dict[Tensor, Literal["hidden", "vector"]]:
    """A network says itself how its nodes learn, whatever the rule for the rest."""
    return {
        node: "vector" if is_gain or node.ndim < 2 else "hidden"
        for stack in slices_by_stack(model)
        if isinstance(stack.nodes, nn.ParameterList)  # rounded ones have only their scales
        for node, is_gain in zip(stack.nodes, stack.wiring.network.is_gain, strict=True)
    }


def _groups_of(model: nn.Module) -> list[dict[str, Any]]:
    weights = find_weights(model)
    hidden = set(weights) - vocabulary_weights(model, weights)
    linear = {p for weight in hidden for layer in weight.linears for p in layer.parameters()}
    nodes = node_groups(model)
    gains = [node for node, group in nodes.items() if group == "vector"]
    rest = [p for p in model.parameters() if p not in nodes]
    groups: list[dict[str, Any]] = [
        {"params": [p for p in rest if p in linear or p.ndim < 2]},
        {"params": [p for p in rest if p not in linear and p.ndim >= 2], "orthogonalise": False},
        {"params": [p for p in nodes if nodes[p] == "hidden"], "stacked": True},
        {"params": gains, "orthogonalise": False, "weight_decay": 0.0},
    ]
    return [group for group in groups if group["params"]]


def _gradients(parameters: list[Tensor]) -> list[Tensor]:
    return [p.grad.to_dense() for p in parameters if p.grad is not None]


def _stacked(directions: list[Tensor]) -> Tensor:
    """Contiguous, and in at least float32, since the iteration underflows in float16."""
    stack = torch.stack(directions).contiguous()
    return stack.to(torch.promote_types(stack.dtype, torch.float32))


def _unfolded(shape: Sequence[int]) -> tuple[int, int]:
    return prod(shape[: len(shape) // 2]), prod(shape[len(shape) // 2 :])


def _batches(stacks: list[Tensor]) -> list[list[Tensor]]:
    """Wide views of the stacks, grouped wherever padding them to one shape beats more launches."""
    wide = [stack if stack.shape[1] <= stack.shape[2] else stack.mT for stack in stacks]
    launch = _CPU_LAUNCH if wide[0].is_cpu else _GPU_LAUNCH
    batches: list[list[Tensor]] = []
    for stack in sorted(wide, key=lambda stack: stack.shape[1:]):
        last = batches[-1] if batches and _are_alike(batches[-1][0], stack) else None
        if last and _work([*last, stack]) <= _work(last) + _work([stack]) + launch:
            last.append(stack)
        else:
            batches.append([stack])
    return batches


def _are_alike(a: Tensor, b: Tensor) -> bool:
    return (a.dtype, a.device) == (b.dtype, b.device)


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
        gram = product = x @ x.mH
        for step in range(5):
            factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
            factor.diagonal(dim1=1, dim2=2).add_(a)
            product = factor @ product if step else factor
            gram = factor @ gram @ factor if step < 4 else gram
        return product @ x
    for _ in range(5):
        gram = x @ x.mH
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
