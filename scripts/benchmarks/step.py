"""The default training step and its memory, beside those of the first release."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from benchmarks.command import ROOT, time_command
from benchmarks.model import megabytes
from benchmarks.report import duration, table
from pympo import PympoError
from pympo.system.products import has_native_bfloat16

RELEASE = "9260643"
ROUNDS = 2
_LABELS = {"release": f"Release {RELEASE}", "now": "Now", "compiled": "Now, with `--compile`"}


def measure() -> dict[str, Any]:
    turns: dict[str, list[dict[str, float]]] = {name: [] for name in _LABELS}
    with _release() as release, TemporaryDirectory() as empty_cache:
        threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        compiling = threads | {"TORCHINDUCTOR_CACHE_DIR": empty_cache}
        for _ in range(ROUNDS):
            turns["release"].append(time_command([], threads, release))
            turns["now"].append(time_command([], threads))
            turns["compiled"].append(time_command(["--compile"], compiling))
    best = {
        name: {key: min(turn[key] for turn in its) for key in ("step", "peak")}
        | {"first": its[0]["first"]}
        for name, its in turns.items()
    }
    return {"bfloat16": has_native_bfloat16(torch.device("cpu")), "contestants": best}


@contextmanager
def _release() -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", RELEASE, "pympo"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise PympoError(f"This section needs commit {RELEASE}; run it in a full git clone.")
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        yield Path(folder)


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    release = results["contestants"]["release"]
    rows = (
        [
            _LABELS[name],
            duration(its["step"]),
            f"{release['step'] / its['step']:.2f}×",
            megabytes(its["peak"]),
            duration(its["first"]),
        ]
        for name, its in results["contestants"].items()
    )
    cpu = f"On a CPU {'with' if results['bfloat16'] else 'without'} native bfloat16"
    return {"step": table([cpu, "Step", "Speed", "Peak memory", "First step"], rows)}
