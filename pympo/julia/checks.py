"""One comparison with Julia, and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, Literal

import numpy as np
from torch import Tensor

TOLERANCE = 1e-12
"""For float64 arithmetic done in another order."""
_SHORT_CONTEXT = 64


def tolerance_at(length: int) -> float:
    """For a network fed `length` tokens.

    Position p enters as sin(p·ω). Each language rounds ω in its own way, which moves the angle by
    about p·ε, so two correct networks drift apart in proportion to the length.
    """
    return TOLERANCE * max(1, length / _SHORT_CONTEXT)


@dataclass(frozen=True)
class Check:
    name: str
    against: str
    difference: float | None = None
    """The largest absolute one; for names and text, how many differ. None if it did not run."""
    tolerance: float | None = None
    note: str = ""

    @property
    def status(self) -> Literal["passed", "failed", "not run"]:
        if self.difference is None or self.tolerance is None:
            return "not run"
        return "passed" if self.difference <= self.tolerance else "failed"


def largest_difference(ours: Any, theirs: Any) -> float:
    """Between numbers, arrays, or lists of them. Infinite for unlike shapes, NaN, or no numbers."""
    if isinstance(ours, list):
        if len(ours) != len(theirs):
            return inf
        return max(map(largest_difference, ours, theirs), default=inf)
    a, b = (x.numpy(force=True) if isinstance(x, Tensor) else np.asarray(x) for x in (ours, theirs))
    if a.shape != b.shape or not a.size:
        return inf
    return float(np.nan_to_num(np.abs(a - b).max(), nan=inf, posinf=inf))


def count_unequal(ours: Sequence[Any], theirs: Sequence[Any]) -> int:
    return abs(len(ours) - len(theirs)) + sum(a != b for a, b in zip(ours, theirs, strict=False))
