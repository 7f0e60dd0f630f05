"""What the benchmarks of pretrained models share: a folder of finished work, and the table."""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import click
from torch import nn

import pympo
from benchmarks.quantising import quantised
from benchmarks.report import table
from benchmarks.timing import foreign_cpu_seconds, in_fresh_process
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import Bands
from pympo.nn.weights import find_weights
from pympo.system.progress import showing

Row = dict[str, Any]
Score = Callable[[nn.Module], dict[str, float]]
_IDLE = 0.15  # cores that other processes may use, for a time to be shown


@dataclass(frozen=True)
class Workshop:
    """Keeps every model and figure, so that the same command goes on where it was stopped."""

    folder: Path

    def remembered(self, name: str, measure: Callable[[], Any]) -> Any:
        file = self.folder / f"{name}.json"
        if not file.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(measure()), "utf-8")
            print(name, file.read_text("utf-8"), flush=True)
        return json.loads(file.read_text("utf-8"))

    def cost(self, name: str, work: Callable[..., object], *args: object) -> Row:
        """The time and the peak memory of `work(*args)`, in a process of its own."""

        def measure() -> Row:
            start, foreign = perf_counter(), foreign_cpu_seconds()
            _, peak = in_fresh_process(work, *args)
            seconds = perf_counter() - start
            load = max(0, foreign_cpu_seconds() - foreign) / seconds
            return {"seconds": seconds, "peak": peak, "foreign_load": load}

        return self.remembered(f"{name}-cost", measure)

    def made(self, name: str, make: Callable[..., nn.Module], *args: object) -> Row:
        """The cost of `make(*args)`, whose model is saved under `name`."""
        return self.cost(name, _make_and_save, self.folder / name, make, *args)

    def scored(self, name: str, score: Score, bits: int | None = None) -> Row:
        """Of the model saved under `name`, as it comes back from its file."""

        def measure() -> Row:
            path = self.folder / name
            if bits:
                path = self.folder / f"{name}-{bits}"
                pympo.save(pympo.load(self.folder / name), path, bits=bits, overwrite=True)
            size = sum(file.stat().st_size for file in path.glob("*.safetensors"))
            return _row(pympo.load(path), size, score)

        return self.remembered(f"{name}-{bits or 32}", measure)

    def rival(self, name: str, source: str, score: Score, bits: int | None = None) -> Row:
        def measure() -> Row:
            model = pympo.load(source)
            size = sum(parameter.nbytes for parameter in model.parameters())
            if bits:
                model, size = quantised(model, bits)
            return _row(model, size, score)

        return self.remembered(f"{name}-{bits or 32}", measure)


def work_option(study: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """`--work`, the folder of a `Workshop`."""
    return click.option(
        "--work",
        type=click.Path(file_okay=False, path_type=Path),
        default=f"runs/{study}",
        show_default=True,
        help="Keeps the models and figures that are finished. Name another to measure afresh.",
    )


def after(first: Row, second: Row) -> Row:
    """The cost of two pieces of work, one after the other."""
    return {
        "seconds": first["seconds"] + second["seconds"],
        **{key: max(first[key], second[key]) for key in ("peak", "foreign_load")},
    }


def comparison(rows: list[Row], scores: dict[str, Callable[[Row], str]]) -> str:
    """A table of the rows, without a column that none of them fills."""
    columns: dict[str, Callable[[Row], str]] = {
        "Model": lambda row: row["model"],
        "Parameters": lambda row: f"{row['parameters'] / 1e6:.1f}M",
        "Size": lambda row: f"{row['bytes'] / 1e6:.0f} MB",
        "Time": minutes,
        "Peak memory": lambda row: f"{row['peak'] / 1e9:.1f} GB" if "peak" in row else "",
        **scores,
    }
    shown = {heading: cell for heading, cell in columns.items() if any(map(cell, rows))}
    return table(list(shown), ([cell(row) for cell in shown.values()] for row in rows))


def minutes(row: Row) -> str:
    """The time that its making took, unless other processes shared the machine."""
    was_alone = "seconds" in row and row["foreign_load"] <= _IDLE
    return f"{row['seconds'] / 60:.1f} min" if was_alone else ""


def _make_and_save(path: Path, make: Callable[..., nn.Module], *args: object) -> None:
    with showing(True):
        pympo.save(make(*args), path, overwrite=True)


def _row(model: nn.Module, size: int, score: Score) -> Row:
    kinds: Counter[str] = Counter()
    for weight in find_weights(model):
        parts = weight.form.bands if isinstance(weight.form, Bands) else [weight]
        kinds.update(part.kind for part in parts)
    return {"parameters": count_parameters(model), "bytes": size, "kinds": kinds, **score(model)}
