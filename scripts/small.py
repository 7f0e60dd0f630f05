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

NAME, SIZE, HEALING_STEPS = "compress-small", "150kB", 300
_DOCS = Path(__file__).resolve().parents[1] / "docs"
_RIVALS: dict[str, Any] = {"dense": {}, "narrow": {"width": 60, "mlp_width": 229}}


def measure(runs: Path) -> dict[str, Any]:
    results = {f"`{n}`": _at_the_size(n) for n in ("shakespeare-best", "shakespeare-chi16")}
    for name, sizes in _RIVALS.items():
        pympo.train(dense=True, **sizes, out=runs / name, resume=True)
        results[name.capitalize()] = _at_the_size(runs / name)
    return results


def _at_the_size(original: str | Path) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        file, mpo = Path(folder, "model.safetensors"), Path(folder, "model.mpo")
        small = pympo.compress(original, size=SIZE, heal_steps=HEALING_STEPS, out=file)
        pympo.export(file, mpo, format="mpo")
        sizes = {"file": file.stat().st_size, "mpo": mpo.stat().st_size}
    stages = small.compression_stages
    losses = {name: stage["loss"] for name, stage in stages.items()}
    return {"parameters": stages["before"]["parameters"]} | sizes | losses


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    header = ["Model", "Parameters", "Model file", "MPO file", "Original", "Compressed", "Healed"]
    rows = (
        [
            label,
            f"{each['parameters']:,}",
            *(f"{each[key] / 1e3:.1f} kB" for key in ("file", "mpo")),
            *(f"{each[key]:.3f}" for key in ("before", "compressed", "healed")),
        ]
        for label, each in results.items()
    )
    return {NAME: report.table(header, rows)}


SECTIONS: dict[str, Any] = {NAME: SimpleNamespace(render=render)}


@click.command(help=f"{__doc__} Without --runs, only render the stored results.")
@click.option("--runs", type=click.Path(path_type=Path), help="Where the rivals are trained, once.")
def main(runs: Path | None) -> None:
    section = SECTIONS[NAME]
    try:
        if runs is not None:
            section.measure = partial(measure, runs)
            report.record(NAME, section, _DOCS)
        click.echo(report.publish(NAME, section, _DOCS, "scripts/small.py"))
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
