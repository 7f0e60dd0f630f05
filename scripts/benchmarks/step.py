"""The default training step and its memory, in each precision and compiled.

An earlier release takes turns with them, as a fixed yardstick for changes to the step. The speed
over it is printed and stored, and stays out of the manual.
"""

import subprocess
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from benchmarks.command import ROOT, time_command
from benchmarks.model import megabytes
from benchmarks.report import duration, stored_results, table
from pympo import PympoError
from pympo.system.products import has_native_bfloat16
from pympo.training.recipes import RECIPES

RELEASE = "2a91716"
ROUNDS = 4
_LABELS = {"default": "None", "float32": "`--no-bfloat16`", "compiled": "`--compile`"}


def measure() -> dict[str, Any]:
    in_bfloat16 = has_native_bfloat16(torch.device("cpu"))
    turns: dict[str, list[dict[str, float]]] = defaultdict(list)
    with _release() as release, TemporaryDirectory() as empty_cache:
        threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        compiling = threads | {"TORCHINDUCTOR_CACHE_DIR": empty_cache}
        for _ in range(ROUNDS):
            turns["release"].append(time_command([], threads, release))
            turns["default"].append(time_command([], threads))
            if in_bfloat16:
                turns["float32"].append(time_command(["--no-bfloat16"], threads))
            turns["compiled"].append(time_command(["--compile"], compiling))
    best = {
        name: {key: min(turn[key] for turn in its) for key in ("step", "peak")}
        | {"first": its[0]["first"]}
        for name, its in turns.items()
    }
    gain = best["release"]["step"] / best["default"]["step"]
    print(f"The default step is {gain:.2f} times as fast as release {RELEASE}'s.")
    return {"bfloat16": in_bfloat16, "contestants": best}


@contextmanager
def _release() -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", RELEASE, "pympo"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise PympoError(f"This section needs commit {RELEASE}; run it in a full git clone.")
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        yield Path(folder)


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    rows = (
        [
            _LABELS[name],
            "bfloat16" if results["bfloat16"] and name != "float32" else "float32",
            duration(its["step"]),
            megabytes(its["peak"]),
            duration(its["first"]),
        ]
        for name, its in results["contestants"].items()
        if name in _LABELS
    )
    return {"step": table(["Flags", "Precision", "Step", "Peak memory", "First step"], rows)}


def training_time(docs: Path) -> str:
    """The README's sentence on the default run, from the stored time of its step."""
    steps, step = RECIPES["tuned"].steps, stored_results("step", docs)["contestants"]["default"]
    return (
        f"Training takes about {steps * step['step'] / 60:.0f} minutes on two CPU cores: {steps:,} "
        f"steps of [{duration(step['step'])}](docs/performance.md#the-default-step)."
    )
