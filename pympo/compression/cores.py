"""Rounding the cores of an MPO, or the nodes of a network, which keep their shapes.

W is linear in each core A. So an error in A raises the loss by eᵀ Jᵀ (G ⊗ C) J e, with J = ∂W/∂A.
Random matrices of covariance G ⊗ C, carried back through the contraction, sample that curvature.
Their covariance along the rows of A, unfolded into a matrix, takes the place of a layer's C, and A
is then rounded as any matrix is. Each core gets its own bits: a small one matters as much as a
large one, and its bits cost less.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from functools import cache, cached_property, partial
from math import ceil, prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.methods.base import Candidate
from pympo.compression.methods.gptq import predicted_loss
from pympo.compression.moments import Moments
from pympo.compression.rounding import ErrorFeedback, rounded_bytes
from pympo.nn.formats import (
    Dense,
    GaugeFixedMPO,
    NetworkSlice,
    PlainCores,
    RoundedMPO,
    WeightFormat,
)
from pympo.nn.formats.network_slice import Stack
from pympo.nn.formats.rounded_mpo import RoundedTensors
from pympo.nn.weights import Weight
from pympo.system.devices import in_float64
from pympo.tensor.contraction import to_matrix

_GROUPS = range(32, 80, 8)  # which differ little in their error for each byte
_WIDEST = 256  # columns of which the whole covariance is kept
_PROBES = 16, 128  # the fewest and the most for one matrix
_PROBED_ENTRIES = 2**23  # of all its probes together, within those bounds
_PROBE_RANK = 32
_DAMPING = 0.5  # the identity's share in a covariance, which few probes have sampled
_BALANCING_SWEEPS = 3
_LEAST_SENSITIVITY = 0.1
"""A share of a typical weight's, which is added to each core's. A saturated softmax leaves queries
and keys almost no gradient, and yet large errors in them ruin the model."""


class Precision(NamedTuple):
    """What one core may become."""

    cost: int
    loss_increase: float
    bits: int | None = None
    """None leaves it as it is."""


def keeps_cores(weight: Weight, form: WeightFormat | None) -> bool:
    """Whether rounding goes to this format's own tensors, rather than to its matrix."""
    has_padding = any(table.padding_idx is not None for table in weight.embeddings)
    if isinstance(form, GaugeFixedMPO) and has_padding:
        return False  # as a table of rounded cores, it would have zeros in that row
    if isinstance(form, PlainCores | GaugeFixedMPO):
        return form.layout.parameters(form.bonds) < prod(form.shape) or bool(weight.embeddings)
    return isinstance(form, RoundedMPO | NetworkSlice)


def core_roundings(slots: Iterable[Slot], config: CompressionConfig) -> dict[Slot, "CoreRounding"]:
    """For each slot that `keeps_cores`. The slices of a network share one."""
    groups = defaultdict(list)
    for slot in slots:
        if keeps_cores(slot.weight, slot.current):
            groups[getattr(slot.current, "stack", slot)].append(slot)
    roundings = (CoreRounding(group, config) for group in groups.values())
    return {slot: rounding for rounding in roundings for slot in rounding.slots}


class CoreRounding:
    """Of the tensors that give the matrices of these slots: one MPO, or a network's slices."""

    def __init__(self, slots: Sequence[Slot], config: CompressionConfig) -> None:
        self.slots, self._config = slots, config
        form: Any = slots[0].current
        self._stack = form.stack if isinstance(form, NetworkSlice) else None
        held: Any = self._stack.nodes if self._stack else getattr(form, "parts", None)
        if not isinstance(held, RoundedTensors):
            tensors = held.tensors() if self._stack else balanced(form.cores())
            matrices = [Dense(each.reshape(-1, _columns(each.shape))) for each in tensors]
            held = RoundedTensors(matrices, [each.shape for each in tensors])
        self._held = held
        self._cores = [_Core(part, config) for part in held]

    @cached_property
    def structure(self) -> int:
        """The bytes that the slots take besides their cores, once those are rounded."""
        prices, forms = self._config.prices, torch.nn.ModuleList(self._forms(self._held).values())
        return prices.module(forms) - sum(map(prices.module, self._held))

    def smallest(self) -> int:
        return self.structure + sum(min(core.costs().values()) for core in self._cores)

    @torch.enable_grad()
    def observe(self, slot: Slot, block: Block) -> None:
        """Add the curvature of the loss in this slot's matrix to that of each core."""
        like, form = block.matrix, slot.current
        tensors = [each.detach().to(like).requires_grad_() for each in self._held.tensors()]
        if isinstance(form, NetworkSlice):
            matrix = form.matrix(tensors)
        else:
            matrix = to_matrix(tensors, slot.shape)
        count = min(max(_PROBED_ENTRIES // slot.entries, _PROBES[0]), _PROBES[1])
        count = max(count // len(self.slots), min(count, _PROBES[0]))
        gradients = [
            torch.autograd.grad(matrix, tensors, probe.to(matrix), retain_graph=True)
            for probe in _probes(block, count)
        ]
        for core, own in zip(self._cores, zip(*gradients, strict=True), strict=True):
            core.observe(torch.stack(own) / count**0.5)

    def precisions(self, typical_loss: float) -> list[list[Precision]]:
        """The options of each core. `typical_loss` is that of losing a weight, for each entry."""
        floor = _LEAST_SENSITIVITY * typical_loss * sum(slot.entries for slot in self.slots)
        return [list(core.precisions(floor)) for core in self._cores]

    def candidates(self, chosen: Sequence[Precision]) -> dict[Slot, Candidate]:
        """The slots share the cost and the loss increase of one choice for each core."""

        @cache
        def forms() -> dict[Slot, WeightFormat]:
            parts = [
                core.rounded(each.bits) for core, each in zip(self._cores, chosen, strict=True)
            ]
            return self._forms(RoundedTensors(parts, self._held.shapes))

        def build(slot: Slot, _: Block) -> WeightFormat:
            return forms()[slot]

        cost = (self.structure + sum(each.cost for each in chosen)) // len(self.slots)
        loss = sum(each.loss_increase for each in chosen) / len(self.slots)
        changes = any(each.bits for each in chosen)
        return {
            s: Candidate(cost, loss, partial(build, s) if changes else None) for s in self.slots
        }

    def _forms(self, parts: RoundedTensors) -> dict[Slot, WeightFormat]:
        if self._stack is None:
            return {slot: RoundedMPO(parts, slot.shape) for slot in self.slots}
        stack = Stack(self._stack.wiring, parts)
        olds: dict[Slot, Any] = {slot: slot.current for slot in self.slots}
        return {slot: NetworkSlice(stack, old.where, old.scale) for slot, old in olds.items()}


class _Core:
    """One tensor as a matrix, with the curvature diag(`_rows`) ⊗ C of the loss in it."""

    def __init__(self, held: Any, config: CompressionConfig) -> None:
        self._held, self._config, self._group = held, config, _group(held.shape[1])
        self._gradients: Moments | None = None
        self._rows: Any = 0.0
        self._floor = 0.0  # of the curvature, in every direction

    def costs(self) -> dict[int | None, int]:
        prices, shape = self._config.prices, self._held.shape
        options = range(8, 1, -1) if self._config.bits is None else [self._config.bits]
        costs = {bits: rounded_bytes(prices, shape, bits, False, self._group) for bits in options}
        kept = prices.module(self._held)
        return {None: kept} | {bits: cost for bits, cost in costs.items() if cost < kept}

    def observe(self, gradients: Tensor) -> None:
        """Samples (n, …) whose outer products add up to the curvature."""
        gradients = gradients.view(-1, *self._held.shape)
        columns = gradients.shape[2]
        self._gradients = self._gradients or Moments(columns, gradients, columns <= _WIDEST)
        self._gradients.add(gradients, gradients.any(2))
        self._rows += in_float64(gradients.square().sum((0, 2)))

    def precisions(self, floor: float) -> Iterator[Precision]:
        """`floor` is added to the loss increase of a relative error of 1."""
        matrix = self._matrix()
        self._floor = floor / (float(matrix.square().sum()) or 1.0)
        feedback, shares = self._feedback(), self._rows / matrix.shape[1] + self._floor
        for bits, cost in self.costs().items():
            loss = predicted_loss(feedback, matrix, shares, bits) if bits else 0.0
            yield Precision(cost, loss, bits)

    def rounded(self, bits: int | None) -> WeightFormat:
        if bits is None:
            return deepcopy(self._held)
        return self._feedback().round(self._matrix(), bits, row_scales=False)

    def _matrix(self) -> Tensor:
        return self._held.matrix().detach().float()

    def _feedback(self) -> ErrorFeedback:
        """For C with a mean diagonal of 1. It is made anew, since it takes much memory."""
        assert self._gradients is not None
        C, measured = self._gradients.regularised(), float(self._rows.mean()) / self._held.shape[1]
        if C.ndim == 1 or not measured:
            return ErrorFeedback(None, self._matrix(), self._group)
        trust = (1 - _DAMPING) * measured / (measured + self._floor)
        C = torch.eye(len(C)).to(C).lerp(C / C.diagonal().mean(), trust)
        return ErrorFeedback(C, self._matrix(), self._group)


def balanced(cores: Sequence[Tensor]) -> list[Tensor]:
    """The same MPO in the gauge that suits rounding.

    Across a bond with the singular values σ, rounding errors weigh Σσ² if one core is orthogonal,
    and (Σσ)²/χ if both have √σ and a rotation then spreads those evenly over the bond's indices.
    """
    dtype, device = cores[0].dtype, cores[0].device
    cores, generator = [in_float64(each.detach()) for each in cores], torch.Generator()
    for site in [*range(len(cores) - 1)] * _BALANCING_SWEEPS:
        A, B = cores[site : site + 2]
        (Qa, Ra), (Qb, Rb) = torch.linalg.qr(A.flatten(0, 2)), torch.linalg.qr(B.flatten(1).T)
        U, S, Vh = torch.linalg.svd(Ra @ Rb.T, full_matrices=False)
        random = torch.randn(len(S), len(S), generator=generator.manual_seed(0), device="cpu")
        mixing = S.sqrt()[:, None] * torch.linalg.qr(random.to(S))[0]
        cores[site] = (Qa @ U @ mixing).view(*A.shape[:3], -1)
        cores[site + 1] = (mixing.T @ Vh @ Qb.T).view(-1, *B.shape[1:])
    return [each.to(dtype).to(device) for each in cores]


def _probes(block: Block, count: int) -> Iterator[Tensor]:
    """Random matrices (out, in) of covariance G ⊗ C. They have a low rank, which is quicker."""
    assert block.fisher is not None
    generator, sides = torch.Generator().manual_seed(0), []
    for M, size in zip(
        (block.fisher.outputs, block.fisher.inputs), block.matrix.shape, strict=True
    ):
        signs = torch.randint(2, (count, _PROBE_RANK, size), generator=generator, device="cpu")
        side = (2 * signs - 1).to(block.matrix)
        if M is not None and M.ndim == 2:
            side = side @ torch.linalg.cholesky(M).T.to(side.dtype).to(side.device)
        elif M is not None:
            side = side * M.sqrt().to(side.dtype).to(side.device)
        sides.append(side)
    return (left.T @ right / _PROBE_RANK**0.5 for left, right in zip(*sides, strict=True))


def _columns(shape: Sequence[int]) -> int:
    """As many of a tensor's last axes as have a covariance, unless their groups need padding."""

    def drawbacks(columns: int) -> tuple[bool, bool, int]:
        return -columns % _group(columns) > columns / 32, columns > _WIDEST, -columns

    return min((prod(shape[axis:]) for axis in range(max(1, len(shape)))), key=drawbacks)


def _group(columns: int) -> int:
    """The one that pads a row least."""
    return (
        min(_GROUPS, key=lambda group: -columns % group) if columns > 32 else 8 * ceil(columns / 8)
    )
