"""Predicted quality against size, from one calibration and without building anything."""

from dataclasses import dataclass

from pympo.compression.allocator import BudgetAllocator
from pympo.compression.blocks import Block, Slot
from pympo.compression.calibration import Calibration
from pympo.compression.size import megabytes

_SHARES_OF_INT8 = (1, 0.75, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1)


@dataclass(frozen=True)
class Estimate:
    label: str
    size: int
    """In bytes."""
    loss_increase: float
    """To second order, so a large one is only a rough guide."""
    in_nats: bool
    """Then it is the KL divergence from the original's predictions. Otherwise it is the squared
    error of the output relative to its squared norm."""


def estimates(
    allocator: BudgetAllocator, calibration: Calibration, fixed: int, asked: int | None
) -> list[Estimate]:
    """For plain int8, the size that was asked for and a ladder of others, the largest first.

    `fixed` is the bytes of all that the allocator does not hold.
    """
    int8_size, int8_loss, has_formats = fixed, 0.0, False

    def add_int8(slot: Slot, block: Block) -> None:
        nonlocal int8_size, int8_loss, has_formats
        has_formats |= slot.weight.form is not None
        int8_size += allocator.prices.entry + slot.entries + 4 * slot.shape[0]
        int8_loss += _plain_int8(block)

    def row(label: str, size: int, loss: float) -> Estimate:
        return Estimate(label, size, loss / calibration.loss_unit, calibration.classes > 0)

    allocator.propose(add_int8)
    rows = [row("dense int8" if has_formats else "plain int8", int8_size, int8_loss)]
    largest = min(int8_size, fixed + allocator.cost())  # cores may be smaller than that already
    sizes = {int(float(f"{share * largest:.2g}")) for share in _SHARES_OF_INT8} | {asked or 0}
    for size in (size for size in sizes if size >= fixed + allocator.smallest()):
        loss = sum(each.loss_increase for each in allocator.choose(size - fixed).values())
        rows.append(row(f"pympo, {megabytes(size)}", size, loss))
    return sorted(rows, key=lambda each: -each.size)


def _plain_int8(block: Block) -> float:
    """Rounding to the nearest of 255 levels in each row adds noise of variance spacing² / 12."""
    spacing, C = block.matrix.abs().amax(1) / 127, block.input_covariance
    inputs = block.matrix.shape[1] if C is None else float(C.trace())
    return float(spacing.square().to(block.row_weights) @ block.row_weights) * inputs / 12
