"""The tables and the figure of docs/deployment.md."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from benchmarks.pretrained import Row, minutes
from benchmarks.report import table
from pympo.study.style import COLOURS, SETTINGS

_TITLES = {
    "embedder": "Multilingual MiniLM",
    "classifier": "DistilBERT on SST-2",
    "gpt2": "GPT-2",
    "smollm2": "SmolLM2-135M-Instruct",
}
_SCORES = {
    "cosine": ("Cosine", "{:.3f}"),
    "retrieval": ("Retrieval", "{:.1%}"),
    "accuracy": ("Accuracy", "{:.1%}"),
    "perplexity": ("Perplexity", "{:.1f}"),
}
_FAMILIES: dict[str, dict[str, Any]] = {
    "original": {"label": "float32", "color": COLOURS[6], "marker": "X"},
    "onnxruntime": {"label": "onnxruntime's quantisers", "color": COLOURS[5], "marker": "s"},
    "rounding": {"label": "pympo's rounding alone", "color": COLOURS[2], "marker": "^"},
    "pympo": {"label": "pympo", "color": COLOURS[0], "marker": "o"},
}


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    blocks = {f"deployed-{name}": _table(results[name]) for name in _TITLES if name in results}
    if "embedder" in results:
        blocks["deployed-languages"] = _languages(results["embedder"])
        trials = results["trials"]
        blocks["deployed-trials"] = (
            f"Compressing the embedder to {trials['budget']:,} parameters takes "
            f"{trials['seconds']:.0f} s, of which {trials['trials']:.0f} s go to trying MPOs."
        )
    if "generation" in results:
        blocks["deployed-torch"] = _generation(results["generation"])
    _draw({name: results[name] for name in _TITLES if name in results}, folder / "deployment.png")
    return blocks


def headline(results: dict[str, Any]) -> str:
    """The embedder's main rows, for the README."""
    rows = [row for row in results["embedder"] if row["family"] not in ("variant", "rounding")]
    return _table(rows, without=("Speed, one", "Made in"))


def _table(rows: list[Row], without: tuple[str, ...] = ()) -> str:
    original = rows[0]

    def score(key: str, style: str) -> Callable[[Row], str]:
        return lambda row: style.format(row[key])

    columns: dict[str, Callable[[Row], str]] = {
        "Model": lambda row: row["label"],
        "File": lambda row: f"{row['bytes'] / 1e6:.1f} MB",
        **{name: score(key, style) for key, (name, style) in _SCORES.items() if key in original},
        "Memory": lambda row: f"{row['memory'] / 1e6:.0f} MB",
        "Speed, one": lambda row: f"{original['single'] / row['single']:.2f}×",
        "Speed, many": lambda row: f"{original['bulk'] / row['bulk']:.2f}×",
        "Made in": minutes,
    }
    shown = {heading: cell for heading, cell in columns.items() if heading not in without}
    return table(list(shown), ([cell(row) for cell in shown.values()] for row in rows))


def _languages(rows: list[Row]) -> str:
    chosen = (row for row in rows if row["family"] == "original" or "30MB" in row["label"])
    cells = (
        [r["label"], f"{r['other_cosine']:.3f}", f"{r['other_retrieval']:.1%}"] for r in chosen
    )
    return table(["Model", "Cosine", "Retrieval"], cells)


def _generation(row: Row) -> str:
    def cells(key: str) -> list[str]:
        return [f"{row['speed'][key]:.1f}", f"{row['memory'][key] / 1e6:.0f} MB"]

    cost = [minutes(row), f"{row['peak'] / 1e9:.1f} GB"]
    return table(
        ["Model", "Tokens a second", "Memory", "Made in", "Peak memory of compressing"],
        [
            ["Original", *cells("original"), "", ""],
            [f"`{row['flags']}`", *cells("compressed"), *cost],
        ],
    )


def _draw(results: dict[str, list[Row]], file: Path) -> None:
    with rc_context(SETTINGS):
        figure = Figure((3.2 * len(results), 3.4), layout="constrained")
        panels = figure.subplots(1, len(results), squeeze=False)[0]
        for axes, (name, rows) in zip(panels, results.items(), strict=True):
            key = next(key for key in reversed(_SCORES) if key in rows[0])
            scale = 1 if key == "perplexity" else 100
            for family, style in _FAMILIES.items():
                own = [row for row in rows if row["family"] == family]
                sizes = [row["bytes"] / 1e6 for row in own]
                axes.scatter(sizes, [scale * row[key] for row in own], **style)
            unit = " (lower is better)" if scale == 1 else " in %"
            axes.set(title=_TITLES[name], xlabel="File in MB", ylabel=_SCORES[key][0] + unit)
            axes.set_xscale("log")
            low, high = axes.get_xlim()
            axes.set_xticks([size for size in (20, 50, 100, 200, 500) if low < size < high])
            axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        figure.savefig(file, dpi=120)
