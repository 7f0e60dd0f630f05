"""A stage of a study: named candidates, trained one after another, each in a folder of its own."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import torch

import pympo
from pympo.errors import PympoError
from pympo.runs.folder import RunFolder
from pympo.study.summary import summarise, write_summary
from pympo.system.allocator import keep_freed_memory
from pympo.system.devices import describe_device
from pympo.system.progress import remark, showing
from pympo.text.corpus import read_corpus
from pympo.text.sources import SHAKESPEARE

CPU = torch.device("cpu")
QUARTER = 280_000  # characters, from the start of the training text
QUARTER_TASK = {"heads": 2, "context": 64, "batch_size": 32, "steps": 2000, "eval_every": 2000}


def train_each(
    names: Iterable[str], options_of: Callable[[str], dict[str, Any]], data: str, out: Path
) -> list[str]:
    """Train what is left, with these options of `pympo.train`. Returns what did not end."""
    folders = {name: RunFolder(out / name) for name in names}
    for name, folder in folders.items():
        if folder.summary_file.exists():
            continue
        remark(f"\nCandidate {name}")
        try:
            pympo.train(**options_of(name), data=data, out=folder.path, resume=True, device=CPU)
            summary = replace(summarise(folder), machine=describe_device(CPU))
            write_summary(folder.summary_file, summary)
        except PympoError as error:
            remark(f"Left unfinished. {error}")
    return [name for name, folder in folders.items() if not folder.summary_file.exists()]


def stage_command(study: str, purpose: str) -> Callable[[Callable[..., None]], click.Command]:
    """Makes a command of `main(stage, out)`, which works in runs/STUDY by default."""
    stage = click.argument("stage", type=click.Choice(["search", "final"]))
    return lambda main: click.command(help=purpose)(stage(out_option(study)(main)))


def out_option(study: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    folder = click.Path(file_okay=False, path_type=Path)
    return click.option("--out", type=folder, default=Path("runs", study), show_default=True)


def run_stage(stage: str, out: Path, attempt: Callable[[str, Path], list[str]]) -> None:
    """Call `attempt(data, folder)`. The stage "search" has a quarter of the training text."""
    keep_freed_memory()
    try:
        out.mkdir(parents=True, exist_ok=True)
        with showing(True):
            left = attempt(_quarter(out) if stage == "search" else SHAKESPEARE, out / stage)
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error
    if left:
        raise click.ClickException(
            f"Unfinished, for the reasons above: {', '.join(left)}. Repeat the command."
        )


def _quarter(out: Path) -> str:
    path = out / "quarter.txt"
    if not path.exists():
        path.write_bytes(b"".join(read_corpus(SHAKESPEARE).pieces)[:QUARTER])
    return str(path)
