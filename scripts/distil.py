"""Train shakespeare-best, shakespeare-tiny, their teacher and their rivals.

    python scripts/distil.py

Each run has a folder of its own, and the same call again resumes. The summaries are kept in
experiments/distilled.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import torch
from narrowing import halved

import pympo
from pympo.data.corpus import read_corpus
from pympo.data.scoring import tokens_per_pass
from pympo.data.windows import split, spread_batches
from pympo.errors import PympoError
from pympo.picogpt.folder import RunFolder
from pympo.study.summary import summarise, write_summary
from pympo.system.cpu import keep_freed_memory
from pympo.system.devices import describe_device

CPU = torch.device("cpu")
CALIBRATION_TOKENS = 32_768  # as in `pympo compress`


@dataclass(frozen=True)
class Run:
    options: dict[str, Any]
    """Keywords of `pympo.train`, in which `teacher` and `start_from` name earlier runs."""
    start_chi: int | None = None
    """Start from the teacher, compressed by ALS to this bond."""
    start_mlp_width: int | None = None
    """Start from the teacher, cut to half its width and to this width of the MLP."""


_BEST = {"teacher": "teacher", "steps": 16_000, "weight_decay": 0.025}
_TINY = {"budget": 100_000, "teacher": "best"}
RUNS = {
    "teacher": Run({"dense": True}),
    "best": Run({"budget": 191_872, **_BEST}, start_chi=32),
    "best-dense": Run({"lr": 0.003, **_BEST}, start_mlp_width=223),
    "tiny": Run({"start_from": "best", **_TINY, "weight_decay": 0.025}),
    "tiny-network": Run({"network": "shared", **_TINY, "lr": 0.009, "weight_decay": 0.05}),
}


def train_all(runs: dict[str, Run], data: str, out: Path) -> None:
    """Train, in order, the runs that have no summary yet."""
    for name, run in runs.items():
        folder = RunFolder(out / name)
        if folder.summary_file.exists():
            continue
        earlier = {k: out / v for k, v in run.options.items() if k in ("teacher", "start_from")}
        if run.start_chi or run.start_mlp_width:
            earlier["start_from"] = start = out / f"{name}-start.safetensors"
            if not start.exists():
                pympo.save(_shrunk(pympo.load(earlier["teacher"]), run, data), start)
        pympo.train(**run.options | earlier, data=data, out=folder.path, resume=True, device=CPU)
        summary = replace(summarise(folder), machine=describe_device(CPU))
        write_summary(folder.summary_file, summary)


def _shrunk(teacher: pympo.PicoGPT, run: Run, data: str) -> torch.nn.Module:
    text, _ = split(read_corpus(data).tokens(teacher.alphabet))
    at_once = CALIBRATION_TOKENS if run.start_mlp_width else tokens_per_pass(CPU)
    batches = spread_batches(text, teacher.config.context, CALIBRATION_TOKENS, at_once)
    if run.start_mlp_width:
        return halved(teacher, run.start_mlp_width, *batches)
    return pympo.compress(teacher, chi=run.start_chi, calibration=batches)


@click.command(help="Train the shipped models that have a teacher, and their rivals.")
@click.option("--out", type=click.Path(path_type=Path), default="runs/distilled", show_default=True)
def main(out: Path) -> None:
    keep_freed_memory()
    try:
        train_all(RUNS, "shakespeare", out)
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
