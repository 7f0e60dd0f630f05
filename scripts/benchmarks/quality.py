"""The time to pass the paper's accuracy, against the baseline's 2,000 steps."""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import torch

from benchmarks.model import PAPER, time_step
from benchmarks.report import table
from benchmarks.timing import in_fresh_process
from pympo import PympoError

COMMAND = "train --chi 16 --context 128 --batch-size 12 --steps 3400 --lr 0.009"
PAPERS_ACCURACY = 0.516


def measure() -> dict[str, Any]:
    """The baseline's step is timed before and after the run, and multiplied up."""
    (_, before), _ = in_fresh_process(time_step, "baseline")
    with TemporaryDirectory() as folder:
        flags = ["--data", "shakespeare", "--device", "cpu", "--out", folder, "--json"]
        start = perf_counter()
        run = subprocess.run(
            [sys.executable, "-m", "pympo", *COMMAND.split(), *flags],
            stdout=subprocess.PIPE,
            env=os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())},
        )
        seconds = perf_counter() - start
    if run.returncode:
        raise PympoError("The training run failed; its message is above.")
    report = json.loads(run.stdout)
    if report["accuracy"] <= PAPERS_ACCURACY:
        raise PympoError(
            f"The run ended at {report['accuracy']:.2%} after {seconds:,.0f} s, short of the "
            f"paper's {PAPERS_ACCURACY:.1%}, so nothing is recorded; train it for longer."
        )
    (_, after), _ = in_fresh_process(time_step, "baseline")
    return {
        "command": f"pympo {COMMAND}",
        "loss": report["loss"],
        "accuracy": report["accuracy"],
        "seconds": seconds,
        "baseline_seconds": PAPER.steps * fmean([before, after]),
    }


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    """The baseline appears only in ratios, since the section `model` states its time."""
    seconds = results["seconds"]
    gain = results["baseline_seconds"] / seconds
    header = ["Command", "Loss", "Accuracy", "Time", "In baseline steps", "Gain"]
    row = [f"`{results['command']}`", f"{results['loss']:.3f}", f"{results['accuracy']:.1%}"]
    row += [f"{seconds:,.0f} s", f"{PAPER.steps / gain:,.0f}", f"{gain:.1f}×"]
    return {"quality": table(header, [row])}
