"""A comparison with Julia, its tolerance, and the table of them that `parity` returns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any, Literal

import numpy as np
from torch import Tensor

from pympo.julia.checkout import Checkout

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


@dataclass(repr=False)
class ParityReport:
    """Prints as a table, and is true only if every check ran and passed."""

    checkout: Checkout | None = None
    model: str | None = None
    """How the user named it; None for the model of the recorded vectors."""
    transport: str | None = None
    """None if Julia did not start."""
    julia_version: str | None = None
    fallback: str | None = None
    """Why "auto" did not take juliacall, if it did not."""
    checks: list[Check] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return bool(self.checks) and all(check.status == "passed" for check in self.checks)

    @property
    def problems(self) -> list[str]:
        """A sentence for each check that failed, and then for each cause of one not running."""
        failed = [
            f"{c.name} differs from {c.against}." for c in self.checks if c.status == "failed"
        ]
        return failed + list(dict.fromkeys(check.note for check in self.checks if check.note))

    def to_dict(self) -> dict[str, Any]:
        """What `pympo parity --json` prints. JSON has no infinity, so that becomes None."""
        checkout = self.checkout
        return {
            "passed": self.passed,
            "transport": self.transport,
            "julia": self.julia_version,
            "fallback": self.fallback,
            "reference": checkout
            and {"path": str(checkout.folder), "generation": checkout.generation},
            "checks": [
                vars(check)
                | {"status": check.status}
                | ({} if isfinite(check.difference or 0) else {"difference": None})
                for check in self.checks
            ],
        }

    def table(self) -> str:
        counts = Counter(check.status for check in self.checks)
        total = ", ".join(f"{counts[word]} {word}" for word in ("passed", "failed", "not run"))
        return "\n".join([*self._heading(), "", *self._rows(), "", total])

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return "\n".join(filter(None, [self.table(), *self.problems, self.fallback]))

    def _heading(self) -> list[str]:
        julia = f"{self.julia_version}, through {self.transport}"
        reference = "no checkout, so vectors recorded from PicoGPT.jl stand in for it"
        if self.checkout:
            reference = f"PicoGPT.jl {self.checkout.generation} in {self.checkout.folder}"
        runners = "PicoMPO.jl, which is pympo's own Julia code, and "
        runners += "in PicoGPT.jl" if self.checkout else "not in PicoGPT.jl"
        return [
            f"julia      {julia if self.transport else 'did not start'}",
            f"reference  {reference}",
            f"model      {self.model or 'the small one of the recorded vectors'}",
            f"runs in    {runners}",
        ]

    def _rows(self) -> list[str]:
        rows = [["check", "against", "result", "difference", "tolerance"]] + [
            [c.name, c.against, c.status, _figure(c.difference, ".1e"), _figure(c.tolerance, ".2g")]
            for c in self.checks
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        heading, *body = (
            "  ".join(map("{:{}{}}".format, row, "<<<>>", widths)).rstrip() for row in rows
        )
        return [heading, "-" * len(heading), *body]


def _figure(value: float | None, style: str) -> str:
    if value is None:
        return "-"
    return f"{value:.0f}" if float(value).is_integer() else format(value, style)
