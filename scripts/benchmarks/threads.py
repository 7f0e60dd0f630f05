"""The default threads against one thread, on an idle machine and beside one busy process."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.command import time_command
from benchmarks.report import duration, table

_CONTESTANTS = {
    "One thread": {"OMP_NUM_THREADS": "1"},
    "Default threads": {},
    "Default threads that always spin": {"GOMP_SPINCOUNT": "300000"},  # OpenMP's own default
}


def measure() -> dict[str, Any]:
    def steps() -> dict[str, float]:
        return {name: time_command([], env)["step"] for name, env in _CONTESTANTS.items()}

    idle = steps()
    with _busy_process():
        return {"idle": idle, "busy": steps()}


@contextmanager
def _busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    def cell(times: dict[str, float], name: str) -> str:
        return f"{duration(times[name])}, {times['One thread'] / times[name]:.2f}×"

    rows = (
        [name, cell(results["idle"], name), cell(results["busy"], name)] for name in results["idle"]
    )
    return {"threads": table(["Step, and speed", "Idle machine", "Beside one busy process"], rows)}
