"""The table that `parity` returns."""

from collections import Counter
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

from pympo.julia.checkout import Checkout
from pympo.julia.checks import Check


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
