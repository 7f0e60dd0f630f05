"""The tables and the figure of the comparison."""

from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.report import table
from pympo.study.style import COLOURS, MARKERS, SETTINGS

Row = dict[str, Any]
_TITLES = {"language": "distilgpt2 on Tiny Shakespeare", "classifier": "DistilBERT on SST-2"}


def render(results: dict[str, list[Row]], folder: Path) -> dict[str, str]:
    folder.mkdir(parents=True, exist_ok=True)
    _draw({name: results[name] for name in _TITLES if name in results}, folder / "adapters.png")
    return {
        f"adapters-{name}": _table(rows, name == "classifier") for name, rows in results.items()
    }


def _table(rows: list[Row], with_accuracy: bool) -> str:
    def cells(row: Row) -> list[str]:
        rates = [rate for rate, _ in row["tuning"]]
        return [
            row["label"],
            f"{row['parameters']:,}",
            f"{row['rate']:g} ({min(rates):g} to {max(rates):g})" if rates else "",
            ", ".join(f"{loss:.3f}" for loss in row["loss"]),
            f"{fmean(row['loss']):.3f}",
            *[f"{fmean(row['accuracy']):.1%}"] * with_accuracy,
        ]

    header = ["Adapter", "Parameters", "Best rate (tried)", "Loss of each seed", "Mean"]
    in_order = sorted(rows, key=lambda row: fmean(row["loss"]))
    return table(header + ["Accuracy"] * with_accuracy, map(cells, in_order))


def _draw(results: dict[str, list[Row]], file: Path) -> None:
    with rc_context(SETTINGS):
        figure = Figure((4.4 * len(results), 3.8), layout="constrained")
        panels = figure.subplots(1, len(results), squeeze=False)[0]
        for axes, (name, rows) in zip(panels, results.items(), strict=True):
            _draw_panel(axes, [row for row in rows if row["parameters"]])
            axes.set(title=_TITLES[name], xlabel="Parameters of the adapter", ylabel="Test loss")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
        figure.savefig(file, dpi=120)


def _draw_panel(axes: Axes, rows: list[Row]) -> None:
    """A point is the mean of the seeds, and its bar spans them."""
    families = dict.fromkeys(row["family"] for row in rows)
    for family, colour, marker in zip(families, COLOURS, MARKERS, strict=False):
        own = sorted((r for r in rows if r["family"] == family), key=lambda r: r["parameters"])
        sizes, losses = [row["parameters"] for row in own], [row["loss"] for row in own]
        axes.plot(sizes, list(map(fmean, losses)), color=colour, marker=marker, label=family)
        axes.vlines(sizes, list(map(min, losses)), list(map(max, losses)), colour)
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    ticks = [size for size in (10, 15, 20, 25, 30, 40, 50, 70, 100) if low < 1000 * size < high]
    axes.set_xticks([1000 * size for size in ticks], [f"{size}k" for size in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
