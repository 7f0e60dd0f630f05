"""PicoMPO.jl on the `julia` on PATH: products, sampling beside pympo's, and the cost of parity.

Parity is run against the checkout that $PICOGPT_JL names as well, if it names one.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil
import torch

import pympo
from benchmarks.report import duration, table
from benchmarks.timing import race
from pympo.julia import JULIA_PACKAGE

MODEL = "shakespeare-chi16"
WITHIN, PAST = "A token within the context", "A token past the context"


def measure() -> dict[str, Any]:
    program = shutil.which("julia")
    if program is None:
        raise pympo.PympoError("There is no `julia` program; put one on PATH.")
    with TemporaryDirectory() as folder:
        path = pympo.export(MODEL, Path(folder, "model.mpo"), "mpo")
        script = JULIA_PACKAGE / "benchmark" / "benchmark.jl"
        command = [program, "--startup-file=no", f"--project={JULIA_PACKAGE}", script, path]
        printed = subprocess.check_output(list(map(str, command)), encoding="utf-8")
    heading, *rows = (line.split("\t") for line in printed.splitlines())
    references = {"without a reference": "", "against PicoGPT.jl": os.getenv("PICOGPT_JL")}
    return {
        "julia": heading[0].strip(),
        "seconds": {label.strip(): [float(t) / 1e6 for t in times] for label, *times in rows},
        "pympo": _time_sampling(),
        "parity": {name: _time_parity(r) for name, r in references.items() if r is not None},
    }


def _time_sampling() -> dict[str, float]:
    """Seconds per token, on one thread or on all, whichever is faster."""
    model: Any = pympo.load(MODEL)
    context, first = model.config.context, model.alphabet.characters[0]
    counts = {WITHIN: context, PAST: 16}
    calls = {
        WITHIN: lambda: pympo.generate(model, first, counts[WITHIN]),
        PAST: lambda: pympo.generate(model, first * context, counts[PAST]),
    }
    threads, races = torch.get_num_threads(), []
    for count in (1, threads):
        torch.set_num_threads(count)
        races.append(race(calls, rounds=3, seconds=0.4))
    return {name: min(times[name] for times in races) / counts[name] for name in calls}


def _time_parity(reference: str) -> float:
    """The CPU seconds of the whole command, Julia included. PicoMPO.jl is precompiled by now."""
    command = [sys.executable, "-m", "pympo", "parity", MODEL, "--transport", "subprocess"]
    environment = os.environ | {"PICOGPT_JL": reference}
    before = psutil.Process().cpu_times()
    subprocess.run(command, env=environment, check=True, capture_output=True)
    after = psutil.Process().cpu_times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    products, sampling = [], []
    for label, (cores, dense) in results["seconds"].items():
        if ours := results["pympo"].get(label):
            timed = (f"{duration(time)} ({ours / time:.1f}×)" for time in (cores, dense))
            sampling.append([label, duration(ours), *timed])
        else:
            products.append([label, duration(cores), duration(dense), f"{cores / dense:.2f}"])
    costs = " and ".join(f"{s:.0f} CPU-seconds {name}" for name, s in results["parity"].items())
    return {
        "julia-products": table([results["julia"], "MPO", "Dense", "MPO / dense"], products),
        "julia-sampling": table(["", "pympo", "PicoMPO.jl", "After `contract`"], sampling),
        "julia-parity": f"`pympo parity {MODEL} --transport subprocess` takes {costs}.",
    }
