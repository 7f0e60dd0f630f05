"""The cost of calibrated ALS on a layer of the size of LLaMA-7B's attention projections."""

from pathlib import Path
from time import perf_counter
from typing import Any

import torch

import pympo
from benchmarks.report import table
from benchmarks.timing import in_fresh_process

WIDTH, CHI = 4_096, 64


def measure() -> dict[str, Any]:
    seconds, peak = in_fresh_process(_compress)
    return {"seconds": seconds, "peak": peak}


def _compress() -> float:
    torch.manual_seed(0)
    layer = torch.nn.Linear(WIDTH, WIDTH)
    inputs = torch.randn(WIDTH, WIDTH) * torch.randn(WIDTH).exp()
    start = perf_counter()
    pympo.compress(layer, chi=CHI, calibration=[inputs])
    return perf_counter() - start


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    layer = f"{WIDTH:,} × {WIDTH:,}, random; χ = {CHI}; inputs of uneven scale"
    row = [layer, f"{results['seconds']:.0f} s", f"{results['peak'] / 1e9:.1f} GB"]
    return {"compress-large": table(["Layer", "Calibration, TT-SVD and ALS", "Peak memory"], [row])}
