"""The training step of a network across blocks, beside those of its rivals of the same size."""

from pathlib import Path
from typing import Any

from benchmarks.command import time_command
from benchmarks.report import duration, table
from pympo import GPTConfig
from pympo.study.grid import narrow_config

SIZE = 179_009  # of the default model at χ = 16


def measure() -> dict[str, Any]:
    narrow = narrow_config(GPTConfig(), SIZE)
    models = {"Narrow dense": f"--dense --width {narrow.width} --mlp-width {narrow.mlp_width}"}
    models |= {f"`{name}`": f"--network {name} --budget {SIZE}" for name in ("repeated", "shared")}
    return {name: time_command(model=flags)["step"] for name, flags in models.items()}


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    header = [f"At most {SIZE:,} parameters", *results]
    return {"networks": table(header, [["Step", *map(duration, results.values())]])}
