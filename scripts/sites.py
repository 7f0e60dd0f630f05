"""The paper's two claims about the number of sites, at a quarter of the scale.

    python scripts/sites.py

It trains the sweeps, and then decomposes their dense models into errors.json. The same call again
resumes. It never sees the validation text. The summaries and errors.json are kept in
experiments/sites.
"""

import json
from pathlib import Path
from typing import Any, Literal

import click
import torch
from torch import nn

import pympo
from pympo.data.corpus import read_corpus
from pympo.errors import PympoError
from pympo.study.sweep import sweep
from pympo.study.weights import rounded
from pympo.system.atomic import write_atomically
from pympo.system.cpu import keep_freed_memory
from pympo.system.modes import seeded
from pympo.system.progress import showing, track

QUARTER = 280_000  # characters, from the start of the training text
OPTIONS: dict[str, Any] = {
    "width": 64,
    "heads": 2,
    "context": 64,
    "batch_size": 32,
    "steps": 2000,
    "eval_every": 2000,
    "seeds": (0, 1, 2),
    "weight_decays": (0.2,),
}
DENSE: dict[str, Any] = {"dense": True, "weight_decays": (1.2,)}
WIDE_MIDDLE = "mlp.up=4,16,4:4,4,4", "mlp.down=4,4,4:4,16,4"
"""They bring three sites at χ = 4 near the size of two."""
GRIDS: list[dict[str, Any]] = [
    {"chis": (4,), "sites": (2, 3, 4)},
    {"chis": (4,), "sites": (3,), "modes": WIDE_MIDDLE},
    {"chis": (5,), "sites": (3,)},  # this and the next are the least χ with the size of two sites
    {"chis": (6,), "sites": (4,)},
]
CHIS = 4, 8, 12
"""At which three and four sites are compared with two."""
_CHIS_OF_TWO_SITES = range(1, 25)  # their sizes span those of the others


def measure(data: str, out: Path) -> None:
    dense = sweep(out, data=data, device="cpu", **OPTIONS | DENSE).summaries
    for grid in GRIDS:
        sweep(out, data=data, device="cpu", **OPTIONS | grid)
    if not (file := out / "errors.json").exists():
        models = [("trained", pympo.load(out / name)) for name in dense]
        with seeded(torch.device("cpu"), 0):
            models.append(("random", pympo.PicoGPT(models[0][1].config, models[0][1].alphabet)))
        rows = (
            json.dumps({"weights": weights, "model": number, **row})
            for number, (weights, model) in enumerate(track(models, "Decomposing"))
            for row in decompositions(model)
        )
        write_atomically(file, ("[\n" + ",\n".join(rows) + "\n]\n").encode())


def decompositions(model: nn.Module) -> list[dict[str, Any]]:
    """The size and the error of each layer in the blocks. With two sites, TT-SVD is optimal."""

    def row(sites: int, chi: int, method: Literal["svd", "als"]) -> dict[str, Any]:
        options: dict[str, Any] = {"sites": sites, "chi": chi, "method": method}
        layers = pympo.compress(
            model, targets="blocks.*", progress=False, **options
        ).compression_report
        return options | {
            "parameters": [layer.parameters for layer in layers],
            "errors": [rounded(layer.error) for layer in layers],
        }

    two = [row(2, chi, "svd") for chi in _CHIS_OF_TWO_SITES]
    return two + [row(sites, chi, m) for sites in (3, 4) for chi in CHIS for m in ("svd", "als")]


@click.command(help="Train and decompose models with two, three and four sites.")
@click.option("--out", type=click.Path(path_type=Path), default="runs/sites", show_default=True)
def main(out: Path) -> None:
    keep_freed_memory()
    try:
        out.mkdir(parents=True, exist_ok=True)
        text = out / "quarter.txt"
        text.write_bytes(b"".join(read_corpus("shakespeare").pieces)[:QUARTER])
        with showing(True):
            measure(str(text), out / "runs")
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
