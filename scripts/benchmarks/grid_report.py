"""The tables and the figure of the grid."""

from collections import defaultdict
from math import prod
from operator import itemgetter
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from matplotlib.figure import Figure

from benchmarks.contestants import PEERS
from benchmarks.report import table

Case = dict[str, Any]

FORCED = ("direct", "dense")
MARGINS = {FORCED: 1.15, PEERS: 1.10}
"""A case gets more turns if the automatic path trails the fastest of a kind by more than this."""
PASSES = {False: "forward", True: "forward and backward"}


def slowdown(seconds: dict[str, float], kind: str | tuple[str, ...]) -> float:
    """The automatic path's time over that of the fastest contestant whose name starts so."""
    return seconds["auto"] / min(time for name, time in seconds.items() if name.startswith(kind))


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    cases = results["cases"]
    _draw(cases, folder / "grid.png")
    return {
        "grid-summary": _summary(cases),
        "grid-peers": _peers(cases, results["peers"]),
    }


def _summary(cases: list[Case]) -> str:
    rows = [["Speed over the best peer, geometric mean", _speedup(cases)]]
    for backward, name in PASSES.items():
        rows.append(
            [f"The same, {name}", _speedup([c for c in cases if c["backward"] == backward])]
        )
    for kind, label in ((PEERS, "the best peer"), (FORCED, "the better forced path")):
        ratio, case = max(((slowdown(c["seconds"], kind), c) for c in cases), key=itemgetter(0))
        where = (
            f"{_name(case)}, χ = {case['chi']}, {case['rows']:,} rows, {PASSES[case['backward']]}"
        )
        rows.append([f"Time over {label}, at worst", f"{ratio:.2f}× ({where})"])
    return table([f"The automatic path, in {len(cases)} cases", ""], rows)


def _peers(cases: list[Case], versions: dict[str, str]) -> str:
    won = defaultdict(list)
    for case in cases:
        rivals = [name for name in case["seconds"] if name.startswith(PEERS)]
        won[min(rivals, key=case["seconds"].get)].append(case)
    rows = []
    for name, its_cases in sorted(won.items()):
        peer, setting = name.split(" ", 1)
        rows.append([f"{peer} {versions[peer]}", setting, len(its_cases), _speedup(its_cases)])
    return table(["Peer", "Setting", "Cases as the best peer", "pympo's speed in those"], rows)


def _draw(cases: list[Case], path: Path) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    shapes = list(dict.fromkeys(map(_shape, cases)))
    kinds = {"the best peer": PEERS, "nn.Linear": ("nn.Linear",)}
    panels = figure.subplots(2, 2, sharex=True, sharey="row", squeeze=False)
    for row, (label, kind) in zip(panels, kinds.items(), strict=True):
        for axes, (backward, title) in zip(row, PASSES.items(), strict=True):
            for n, shape in enumerate(shapes):
                shown = [c for c in cases if c["backward"] == backward and _shape(c) == shape]
                offset = 1.2 ** (n - (len(shapes) - 1) / 2)
                speeds = [1 / slowdown(case["seconds"], kind) for case in shown]
                axes.scatter([case["rows"] * offset for case in shown], speeds, 12, label=shape)
            axes.axhline(1, color="black", linewidth=0.8)
            axes.set(xscale="log", yscale="log", title=title, xlabel="rows")
            axes.set_ylabel(f"speed over {label}")
            row_counts = sorted({case["rows"] for case in cases})
            axes.set_xticks(row_counts, map(str, row_counts))
            axes.tick_params(axis="x", which="minor", bottom=False)
            axes.yaxis.set_major_formatter("{x:g}×")
            axes.yaxis.set_minor_formatter(_label_twos_and_fives)
            axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(shapes))
    figure.savefig(path, dpi=110)


def _label_twos_and_fives(value: float, position: int) -> str:
    return f"{value:g}×" if f"{value:e}"[0] in "25" else ""


def _speedup(cases: list[Case]) -> str:
    return f"{1 / geometric_mean(slowdown(case['seconds'], PEERS) for case in cases):.2f}×"


def _shape(case: Case) -> str:
    return f"{prod(case['out_modes'])} × {prod(case['in_modes'])}"


def _name(case: Case) -> str:
    return f"{_shape(case)}, {len(case['out_modes'])} sites"
