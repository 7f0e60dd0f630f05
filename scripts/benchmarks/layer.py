"""One large layer against `nn.Linear`, and a training step of one too large to be dense."""

from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.contestants import require_same
from benchmarks.report import duration, table
from benchmarks.timing import in_fresh_process, peak_bytes, race, turn
from pympo import MPOLinear

ROWS = (1, 16, 256)
STEPS = ((65_536, None, 16), (65_536, (256, 256), 16), (4096, (64, 64), 8192))
"""(features, modes, rows) of the training steps whose memory is measured."""


def measure() -> dict[str, Any]:
    layer = MPOLinear(4096, 4096, chi=16, out_modes=(64, 64), in_modes=(64, 64))
    linear = layer.to_linear()
    forward = []
    with torch.no_grad():
        for rows in ROWS:
            x = torch.randn(rows, 4096)
            require_same("MPOLinear", [layer(x)], [linear(x)])
            calls = {"mpo": partial(layer, x), "linear": partial(linear, x)}
            forward.append({"rows": rows} | race(calls, rounds=9, seconds=0.2))
    steps = [in_fresh_process(_training_step, *step) for step in STEPS]
    return {"forward": forward, "steps": [step | {"peak": peak} for step, peak in steps]}


def _training_step(features: int, modes: tuple[int, ...] | None, rows: int) -> dict[str, Any]:
    layer = MPOLinear(features, features, chi=16, out_modes=modes, in_modes=modes)
    optimiser = torch.optim.AdamW(layer.parameters())
    x = torch.randn(rows, features, requires_grad=True)
    before = peak_bytes()

    def step() -> None:
        optimiser.zero_grad()
        x.grad = None
        layer(x).square().mean().backward()
        optimiser.step()

    return {
        "features": features,
        "modes": layer.out_modes,
        "rows": rows,
        "seconds": turn(step, seconds=2),
        "before": before,
    }


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    forward = (
        [
            case["rows"],
            duration(case["linear"]),
            duration(case["mpo"]),
            f"{case['linear'] / case['mpo']:.2f}×",
        ]
        for case in results["forward"]
    )
    steps = (
        [
            f"{step['features']:,} × {step['features']:,}",
            tuple(step["modes"]),
            f"{step['rows']:,}",
            duration(step["seconds"]),
            f"{step['before'] / 1e6:,.0f} MB",
            f"{step['peak'] / 1e6:,.0f} MB",
            f"{4 * step['features'] ** 2 / 1e6:,.0f} MB",
        ]
        for step in results["steps"]
    )
    return {
        "layer-forward": table(["Rows", "`nn.Linear`", "`MPOLinear`", "Speed"], forward),
        "layer-memory": table(
            ["Layer", "Modes", "Rows", "Step", "Process before", "Peak", "Dense weight alone"],
            steps,
        ),
    }
