"""Compress MPO, dense and narrow PicoGPTs to the same bytes, and write the table in the docs."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import click
from benchmarks import report

import pympo
from pympo.errors import PympoError
from pympo.nn.discovery import count_parameters

NAME, SIZE, HEALING_STEPS = "compress-small", "150kB", 300
_DOCS = Path(__file__).resolve().parents[1] / "docs"
_RIVALS = {
    "narrow": {"dense": True, "width": 60, "mlp_width": 229},
    "dense": {"dense": True},
}


def measure(runs: Path) -> dict[str, Any]:
    models: dict[str, Any] = {f"`{n}`": n for n in ("shakespeare-best", "shakespeare-chi16")}
    for name, options in _RIVALS.items():
        pympo.train(**options, out=runs / name, resume=True)
        models[name.capitalize()] = runs / name
    return {label: _at_the_size(model) for label, model in models.items()}


def _at_the_size(original: str | Path) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        file, mpo = Path(folder, "model.safetensors"), Path(folder, "model.mpo")
        pympo.compress(original, size=SIZE, heal_steps=HEALING_STEPS, out=file)
        pympo.export(file, mpo, format="mpo")
        return {
            "parameters": count_parameters(pympo.load(original)),
            "file": file.stat().st_size,
            "mpo": mpo.stat().st_size,
            "original": pympo.evaluate(original).loss,
            "compressed": pympo.evaluate(pympo.compress(original, size=SIZE)).loss,
            "healed": pympo.evaluate(file).loss,
        }


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    header = ["Model", "Parameters", "Model file", "MPO file", "Original", "Compressed", "Healed"]
    rows = (
        [
            label,
            f"{each['parameters']:,}",
            *(f"{each[key] / 1e3:.1f} kB" for key in ("file", "mpo")),
            *(f"{each[key]:.3f}" for key in ("original", "compressed", "healed")),
        ]
        for label, each in results.items()
    )
    return {NAME: report.table(header, rows)}


SECTIONS: dict[str, Any] = {NAME: SimpleNamespace(render=render)}


@click.command(help=f"{__doc__} Without --runs, only render the stored results.")
@click.option("--runs", type=click.Path(path_type=Path), help="Where the rivals are trained, once.")
def main(runs: Path | None) -> None:
    section: Any = SimpleNamespace(measure=partial(measure, runs), render=render)
    try:
        if runs is not None:
            report.record(NAME, section, _DOCS)
        click.echo(report.publish(NAME, section, _DOCS, "scripts/small.py"))
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
