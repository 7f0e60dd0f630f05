"""The automatic path against the forced ones, the peers and `nn.Linear`, over a grid of layers.

- Every contestant gets the same cores. Its output, and its gradients of the input, bias and cores,
  must match pympo's, or the run stops. Forward runs under `no_grad`.
- Each peer runs both its direct product and a rebuilt weight, and tensorly-torch runs with each of
  three ways to order its `einsum`. The large layouts run 8,192 rows at one χ each.
- Contestants take turns, and the median of each one's best turn counts. A case where pympo trails
  by over 10%, or 15% for a forced path, gets more turns, for all its close contestants. A call that
  takes seconds may be timed once. A layer is measured again if other processes were busy.
- A setting is left out of a case if its time on fewer rows shows that it cannot be the fastest, or
  if it would not fit in memory.
"""

from functools import partial
from itertools import count, product
from math import inf, prod
from time import perf_counter, strftime
from typing import Any

import click
import psutil
import torch
from torch import Tensor

from benchmarks.contestants import (
    OURS,
    Contestant,
    digest,
    ours,
    peer_versions,
    peers,
    require_same,
)
from benchmarks.grid_report import MARGINS, render, slowdown
from benchmarks.timing import turn, undisturbed
from pympo import MPOLinear
from pympo.tensor.layout import PAPER_MODES, Modes

__all__ = ["measure", "render"]

CHIS = (4, 16, 32)
ROWS = (1, 16, 256, 8192)
LAYOUTS: list[tuple[Modes, Modes, tuple[int, ...]]] = [
    *((out_modes, in_modes, CHIS) for out_modes, in_modes in PAPER_MODES.values()),
    ((24, 32), (48, 64), (32,)),
    ((8, 8, 12), (12, 16, 16), (16,)),
    ((4, 4, 6, 8), (6, 8, 8, 8), (4,)),
    ((64, 64), (64, 64), (16,)),
    ((16, 16, 16), (16, 16, 16), (4,)),
    ((8, 8, 8, 8), (8, 8, 8, 8), (32,)),
]
"""Out modes, in modes, and the χ that also run on the most rows, where a call can take seconds."""

HOPELESS = 2.0  # a setting this many times slower than the best of its kind is left out
QUICK, SLOW = 0.02, 1.0  # seconds; a quick setting is always tried, a slow one only if it may win
WARM_UP = (
    0.2  # a first call shorter than this may be mostly a search for the order, and is repeated
)
TURN_SECONDS = 0.005
ROUNDS, CASE_SECONDS = 6, 0.4  # whichever comes first ends a case
DOUBT_SECONDS = 2.0  # the same, while the automatic path is outside a margin

Times = dict[str, float]


def measure() -> dict[str, Any]:
    versions, cases = peer_versions(), []
    for (out_modes, in_modes, long_chis), chi in product(LAYOUTS, CHIS):
        click.echo(f"{strftime('%X')} modes {out_modes} × {in_modes}, chi {chi}", err=True)
        layer = MPOLinear(
            prod(in_modes), prod(out_modes), chi, out_modes=out_modes, in_modes=in_modes
        )
        description = {"out_modes": out_modes, "in_modes": in_modes, "chi": chi}
        row_counts = ROWS if chi in long_chis else ROWS[:-1]
        cases += [description | case for case in undisturbed(measure_layer, layer, row_counts)]
    return {"peers": versions, "cases": cases}


def measure_layer(layer: MPOLinear, row_counts: tuple[int, ...]) -> list[dict[str, Any]]:
    """A case for each count of rows, which must rise, without and with the backward pass."""
    contestants, cases = ours(layer) | peers(layer), []
    for backward in (False, True):
        history: dict[int, Times] = {}
        for rows in row_counts:
            state_bytes = 4 * rows * max(layer.in_features, layer.out_features) * max(layer.bonds)
            fits = 8 * state_bytes < psutil.virtual_memory().available
            field = {n: c for n, c in contestants.items() if fits or c.rebuilds or n in OURS}
            x = torch.randn(rows, layer.in_features, requires_grad=backward)
            dy = torch.randn(rows, layer.out_features) if backward else None
            with torch.set_grad_enabled(backward):
                history[rows] = _take_turns(field, _qualify(field, history, x, dy), x, dy)
            seconds = {name: float(f"{time:.4g}") for name, time in history[rows].items()}
            cases.append({"rows": rows, "backward": backward, "seconds": seconds})
    return cases


def _qualify(
    field: dict[str, Contestant], history: dict[int, Times], x: Tensor, dy: Tensor | None
) -> Times:
    """Run each contestant that stands a chance once, and check that they all agree."""
    times: Times = {}
    digests = []

    def run(name: str) -> None:
        field[name].prepare()
        start = perf_counter()
        results = field[name].run(x, dy)
        times[name] = perf_counter() - start
        digests.append(digest(results, dense=name == "nn.Linear"))
        require_same(name, digests[-1], digests[0])

    def expected(name: str) -> float:
        """From its last case: a rebuilt weight adds what `nn.Linear` adds, a sweep scales."""
        rows = max((rows for rows in history if name in history[rows]), default=0)
        if not rows:
            return 0
        last = history[rows]
        if field[name].rebuilds:
            return last[name] + times["nn.Linear"] - last["nn.Linear"]
        return last[name] * len(x) / rows if last[name] > QUICK else last[name]

    run("auto")
    run("nn.Linear")
    for name in sorted((name for name in field if name not in times), key=expected):
        allowance = HOPELESS if expected(name) < SLOW else 1
        if expected(name) < max(QUICK, allowance * _best_of_kind(name, times)):
            run(name)
    return times


def _take_turns(field: dict[str, Contestant], first: Times, x: Tensor, dy: Tensor | None) -> Times:
    """Each contestant's best turn."""
    best, start = dict(first), perf_counter()
    for done in count():
        spent = perf_counter() - start
        settled = done >= ROUNDS or spent > CASE_SECONDS or best["auto"] > CASE_SECONDS
        in_doubt = any(slowdown(best, kind) > margin for kind, margin in MARGINS.items())
        if spent > DOUBT_SECONDS or (settled and not in_doubt):
            break
        for name in list(best)[:: 1 if done % 2 else -1]:
            warming_up = done < 2 and best[name] < (QUICK if done else WARM_UP)
            if warming_up or best[name] <= HOPELESS * _best_of_kind(name, best):
                field[name].prepare()
                best[name] = min(best[name], turn(partial(field[name].run, x, dy), TURN_SECONDS))
    return best


def _best_of_kind(name: str, times: Times) -> float:
    """The best time so far among the forced paths or among the peers, whichever `name` is of."""
    kind = next((kind for kind in MARGINS if name.startswith(kind)), name)
    return min((time for other, time in times.items() if other.startswith(kind)), default=inf)
