"""The tables and the figure of docs/deployment.md."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from benchmarks.deployed import encoder_decoders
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
_SPEEDS = {"single": "One", "bulk": "Many", "long": "Long"}
_FAMILIES: dict[str, dict[str, Any]] = {
    "original": {"label": "float32", "color": COLOURS[6], "marker": "X"},
    "onnxruntime": {"label": "onnxruntime's quantisers", "color": COLOURS[5], "marker": "s"},
    "rounding": {"label": "pympo's rounding alone", "color": COLOURS[2], "marker": "^"},
    "pympo": {"label": "pympo", "color": COLOURS[0], "marker": "o"},
}


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    blocks = {
        f"deployed-{name}": _table(_main(results[name])) for name in _TITLES if name in results
    }
    if "embedder" in results:
        rows = results["embedder"]
        blocks["deployed-latin"] = _table(_in_latin(rows), without=("Made in",))
        blocks["deployed-languages"] = _languages(rows)
        blocks["deployed-own"] = (
            f"The vectors of the 30 MB export have a cosine of {results['own_cosine']:.4f} with "
            "those of the same model in PyTorch."
        )
    if "smollm2-torch" in results:
        blocks["deployed-torch"] = _generation(results)
    if "llama.cpp" in results:
        blocks["deployed-llama-cpp"] = _beside_llama_cpp(results)
    panels = {name: _main(results[name]) for name in _TITLES if name in results}
    _draw(panels, folder / "deployment.png")
    return blocks | encoder_decoders.render(results)


def headline(results: dict[str, Any]) -> str:
    """The embedder's main rows, for the README."""
    rows = [
        row for row in _main(results["embedder"]) if row["family"] not in ("variant", "rounding")
    ]
    return _table(rows, without=("Long", "Made in"))


def _main(rows: list[Row]) -> list[Row]:
    return [row for row in rows if "--scripts" not in row["label"]]


def _in_latin(rows: list[Row]) -> list[Row]:
    chosen = (row for row in rows if row["family"] == "pympo" or row in rows[:2])
    return [row | {key: row[f"latin_{key}"] for key in ("cosine", "retrieval")} for row in chosen]


def _table(rows: list[Row], without: tuple[str, ...] = ()) -> str:
    original, int8 = rows[:2]

    def speed(key: str) -> Callable[[Row], str]:
        return lambda row: f"{int8[key] / row[key]:.2f}×"

    def score(key: str, style: str) -> Callable[[Row], str]:
        return lambda row: style.format(row[key])

    columns: dict[str, Callable[[Row], str]] = {
        "Model": lambda row: row["label"],
        "Folder": lambda row: f"{row['bytes'] / 1e6:.1f} MB",
        **{name: score(key, style) for key, (name, style) in _SCORES.items() if key in original},
        "Memory": lambda row: f"{row['memory'] / 1e6:.0f} MB",
        **{name: speed(key) for key, name in _SPEEDS.items()},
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


def _generation(results: dict[str, Any]) -> str:
    cells = (
        [
            _TITLES[name] + ("" if row["label"] == "Original" else f", `{row['label']}`"),
            f"{row['tokens']:.1f}",
            f"{row['memory'] / 1e6:.0f} MB",
            f"{row['peak'] / 1e9:.1f} GB" if "peak" in row else "",
        ]
        for name in ("smollm2", "gpt2")
        for row in results[f"{name}-torch"]
    )
    return table(["Model", "Tokens a second", "Memory", "Peak memory of compressing"], cells)


def _beside_llama_cpp(results: dict[str, Any]) -> str:
    """Each perplexity is also divided by that of the unrounded model in the same runtime."""
    ours = results["smollm2"]
    contests = {"llama.cpp": results["llama.cpp"], "onnxruntime": [ours[0], ours[-1]]}
    cells = (
        [
            runtime,
            row["label"],
            f"{row['bytes'] / 1e6:.1f} MB",
            f"{row['perplexity']:.2f}",
            f"{row['perplexity'] / rows[0]['perplexity']:.3f}",
        ]
        for runtime, rows in contests.items()
        for row in rows
    )
    return table(["Runtime", "Model", "Size", "Perplexity", "Ratio"], cells)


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
            axes.set(title=_TITLES[name], xlabel="Folder in MB", ylabel=_SCORES[key][0] + unit)
            axes.set_xscale("log")
            low, high = axes.get_xlim()
            axes.set_xticks([size for size in (20, 50, 100, 200, 500) if low < size < high])
            axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        figure.savefig(file, dpi=120)
