"""Whole commands, the paper's step, and the two paths of a layer, on the device."""

import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from functools import partial
from math import prod
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch

import pympo
from benchmarks import grid
from benchmarks.baseline import Baseline
from benchmarks.command import ROOT
from benchmarks.contestants import ours
from benchmarks.gpu.bench import SMALL_GPT2, TINY_PICOGPT, Bench
from benchmarks.model import PAPER, seeded_model
from pympo.picogpt.folder import RunFolder
from pympo.system.devices import Workers
from pympo.tensor.cost import GPU, CostModel, Shapes
from pympo.tensor.plan import LARGE_LIMITS, sweeps
from pympo.training.objectives import NextToken
from pympo.training.trainer import Trainer

CPU_RUN = ROOT / "experiments" / "study" / "tuned-mpo16-seed0" / "summary.json"
EXPORTS = ROOT / "runs" / "gpu-benchmark"
_TINY_FLAGS = ["--steps=4", *(f"--{name}={size}" for name, size in TINY_PICOGPT.items())]


def _flags(bench: Bench, compile: bool) -> list[object]:
    """On a CPU `--compile` is `torch.compile`, which the tiny run has no time for."""
    return [*_TINY_FLAGS, "--data", bench.text()] if bench.tiny else ["--compile"] * compile


def default_run(bench: Bench, compile: bool) -> dict[str, Any]:
    """`cpu_loss` is that of the same command on a CPU, if the corpus is the same."""
    seconds, output = bench.time_command(
        "train", "--chi=16", "--out=run", "--json", *_flags(bench, compile)
    )
    folder = Path() if bench.tiny else EXPORTS
    folder.mkdir(parents=True, exist_ok=True)
    for format, name in (("mpo", "chi16.mpo"), ("picogpt", "chi16.bin")):
        shutil.copy(pympo.export("run", format, format), folder / name)
    on_cpu = json.loads(CPU_RUN.read_text("utf-8"))
    is_same = RunFolder(Path("run")).read_settings().corpus.sha256 == on_cpu["corpus"]["sha256"]
    cpu_loss = on_cpu["score"]["loss"] if is_same else None
    return {"seconds": seconds, "loss": json.loads(output)["loss"], "cpu_loss": cpu_loss}


def sweep(bench: Bench, compile: bool) -> dict[str, Any]:
    flags = [*_flags(bench, compile), *["--chi=2"] * bench.tiny]
    return {"seconds": bench.time_command("sweep", "--preset=paper", *flags)[0]}


def compress_gpt2(bench: Bench) -> dict[str, Any]:
    """Its weights are random, and it writes its own calibration text, as the real one would."""
    model = bench.gpt2("gpt2-shapes", SMALL_GPT2 if bench.tiny else {})
    size = ["--size=250kB", "--calibration-tokens=512"] if bench.tiny else ["--size=60MB"]
    return {"seconds": bench.time_command("compress", model, *size, "--out=small")[0]}


def paper_step(bench: Bench) -> dict[str, Any]:
    """The seconds of a step. It fails if pympo's step waits for the device."""
    shape = (2, 9) if bench.tiny else (PAPER.batch_size, 257)
    windows, seconds = torch.randint(65, shape), {}
    batch = windows[:, :-1], windows[:, 1:]
    baseline = Baseline(seeded_model().to(bench.device), PAPER)
    steps = {"baseline": partial(baseline.step, *(each.to(bench.device) for each in batch))}
    for name, compile in (("eager", False), ("graph", not bench.tiny)):
        trainer = Trainer(
            seeded_model(), PAPER, NextToken(), Workers(bench.device), compile=compile
        )
        steps[name] = partial(trainer.step, [batch])
    losses = [step().loss.item() for step in steps.values()]
    if max(losses) - min(losses) > 1e-4:
        raise pympo.PympoError(f"The contestants' losses differ: {losses}")
    for name, step in steps.items():
        seconds[name] = _time(bench, step, calls=50, warm_up=5)
    with _waiting_refused(bench):
        steps["eager"](), steps["graph"]()
    return seconds


@contextmanager
def _waiting_refused(bench: Bench) -> Iterator[None]:
    if bench.device.type != "cuda":
        yield
        return
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def _time(bench: Bench, call: Callable[[], object], calls: int, warm_up: int) -> float:
    """The mean seconds of calls that follow each other without a wait, in the best of 3 turns."""
    turns = []
    for count in (1, 1) if bench.tiny else (warm_up, calls, calls, calls):
        bench.synchronize()
        began = perf_counter()
        for _ in range(count):
            call()
        bench.synchronize()
        turns.append((perf_counter() - began) / count)
    return min(turns[1:])


def layer_paths(bench: Bench) -> dict[str, Any]:
    """Both paths at the grid's shapes, and the `CostModel` that fits those times best."""
    cases, terms, times = [], [], []
    for out_modes, in_modes, _ in grid.LAYOUTS[: 1 if bench.tiny else None]:
        for chi in grid.CHIS:
            layer = pympo.MPOLinear(
                prod(in_modes), prod(out_modes), chi, out_modes=out_modes, in_modes=in_modes
            )
            shapes = tuple(tuple(core.shape) for core in layer.cores)
            paths = ours(layer.to(bench.device))
            for rows in grid.ROWS[: 2 if bench.tiny else None]:
                for backward in (False, True):
                    x = torch.randn(
                        rows, layer.in_features, device=bench.device, requires_grad=backward
                    )
                    dy = (
                        torch.randn(rows, layer.out_features, device=bench.device)
                        if backward
                        else None
                    )
                    with torch.set_grad_enabled(backward):
                        seconds = [
                            _time(bench, partial(paths[p].run, x, dy), 4, 2)
                            for p in ("direct", "dense")
                        ]
                    cases.append(
                        {"shapes": shapes, "rows": rows, "backward": backward, "seconds": seconds}
                    )
                    terms.append(_terms(shapes, rows, backward))
                    times.append(seconds)
    A, t = np.array(terms), np.array(times)
    fitted = fit_costs(A.reshape(-1, A.shape[-1]), 1e9 * t.ravel())
    slowdowns = {
        name: float(
            np.mean(t[np.arange(len(t)), (A @ [*asdict(model).values()]).argmin(1)] / t.min(1))
        )
        for name, model in (("present", GPU), ("fitted", fitted))
    }
    return {"fitted": asdict(fitted), "slowdown": slowdowns, "cases": cases}


def _terms(shapes: Shapes, rows: int, backward: bool) -> list[list[float]]:
    """The cost of the direct path and of the dense one, split by the fields of `CostModel`."""

    def direct_costs(model: CostModel) -> list[float]:
        return [cost for cost, _ in sweeps(shapes, rows, backward, LARGE_LIMITS, model)]

    chosen = int(np.argmin(direct_costs(GPU)))
    units = [CostModel(*row) for row in np.eye(len(fields(CostModel))).tolist()]
    return [
        [direct_costs(unit)[chosen] for unit in units],
        [unit.dense_cost(shapes, rows, backward, cached=False) for unit in units],
    ]


def fit_costs(terms: np.ndarray, nanoseconds: np.ndarray) -> CostModel:
    """The factors c ≥ 0 with the least Σ (terms · c / time − 1)², by Lee and Seung's updates."""
    A = terms / nanoseconds[:, None]
    factors = 1 / A.mean(0)
    for _ in range(10_000):
        factors *= A.sum(0) / (A.T @ (A @ factors))
    return CostModel(*(float(f"{factor:.2g}") for factor in factors.round(9)))


TIMINGS: dict[str, Callable[[Bench], dict[str, Any]]] = {
    "time-train-graph": partial(default_run, compile=True),
    "time-paper-step": paper_step,
    "time-layers": layer_paths,
    "time-compress": compress_gpt2,
    "time-train": partial(default_run, compile=False),
    "time-sweep-graph": partial(sweep, compile=True),
}
