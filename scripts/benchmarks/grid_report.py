"""The tables and the figure of the grid."""

from collections import defaultdict
from math import prod
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from matplotlib.figure import Figure

from benchmarks.contestants import PEERS
from benchmarks.report import duration, table

Case = dict[str, Any]

FORCED = ("direct", "dense")
MARGINS = {FORCED: 1.15, PEERS: 1.10}
"""The most that the automatic path may take, relative to the fastest contestant of a kind."""
TARGET_MEAN_SPEEDUP = 1.3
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
        "grid-dense": _against_dense(cases),
    }


def _summary(cases: list[Case]) -> str:
    rows, misses = [], []
    for (kind, margin), label in zip(
        MARGINS.items(), ("the better forced path", "the best peer"), strict=True
    ):
        ratios = [slowdown(case["seconds"], kind) for case in cases]
        outside = [(c, ratio) for c, ratio in zip(cases, ratios, strict=True) if ratio > margin]
        within = f"{len(cases) - len(outside)} of {len(cases)} cases within"
        rows.append(
            [f"Time over {label}, worst case", f"{max(ratios):.2f}×; {within}", f"≤ {margin:.2f}×"]
        )
        misses += [
            [
                _name(c),
                c["chi"],
                c["rows"],
                PASSES[c["backward"]],
                duration(c["seconds"]["auto"]),
                f"{ratio:.2f}× {label}",
            ]
            for c, ratio in outside
        ]
    mean = "Speed over the best peer, geometric mean"
    rows.append([mean, _speedup(cases), f"≥ {TARGET_MEAN_SPEEDUP}×"])
    for backward, name in PASSES.items():
        rows.append(
            [f"The same, {name}", _speedup([c for c in cases if c["backward"] == backward]), ""]
        )
    text = table(["The automatic path", "Measured", "Target"], rows)
    if misses:
        text += "\n\n" + table(["Outside a target", "χ", "Rows", "Pass", "Time", "Ratio"], misses)
    return text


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


def _against_dense(cases: list[Case]) -> str:
    row_counts = sorted({case["rows"] for case in cases})
    cells: dict[tuple[str, int], dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for case in cases:
        speed = 1 / slowdown(case["seconds"], "nn.Linear")
        text = f"{speed:.1f}" if speed >= 1 else f"**{speed:.2f}**"
        cells[_name(case), case["chi"]][case["rows"]].append(text)
    return table(
        ["Out × in", "χ", *(f"{rows:,} row{'s' * (rows > 1)}" for rows in row_counts)],
        ([*layer, *(" / ".join(row[n]) for n in row_counts)] for layer, row in cells.items()),
    )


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
