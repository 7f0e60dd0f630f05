"""Timing the steps of `pympo train` itself, from any tree of the source."""

import json
import os
import random
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from string import printable
from tempfile import TemporaryDirectory

from pympo import PympoError

ROOT = Path(__file__).resolve().parents[2]
WARM_UP, TIMED = 5, 30  # steps
_PYMPO_THEN_PEAK = """
from pathlib import Path
from pympo.cli import main
main(standalone_mode=False)
print(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
"""


def time_command(
    flags: Sequence[str] = (),
    environment: Mapping[str, str] | None = None,
    tree: Path = ROOT,
    model: str = "--chi 16",
) -> dict[str, float]:
    """The mean seconds of a step, those of the first, and the peak bytes of the process."""
    if sys.platform != "linux":
        raise PympoError("This section reads the peak memory from /proc; run it on Linux.")
    thread_settings = ("OMP_", "GOMP_", "MKL_")
    inherited = {name: v for name, v in os.environ.items() if not name.startswith(thread_settings)}
    paths = filter(None, [str(tree), os.getenv("PYTHONPATH")])
    with TemporaryDirectory() as folder:
        text = random.Random(0).choices(printable[:65], k=10_000)
        Path(folder, "text.txt").write_text("".join(text), "utf-8")
        train = (
            f"train {model} --data text.txt --device cpu --out run --steps {WARM_UP + TIMED + 1}"
        )
        run = subprocess.run(
            [sys.executable, "-c", _PYMPO_THEN_PEAK, *train.split(), *flags],
            cwd=folder,
            env={**inherited, **(environment or {}), "PYTHONPATH": os.pathsep.join(paths)},
            capture_output=True,
            text=True,
        )
        if run.returncode or "WARNING" in run.stderr:
            raise PympoError(f"The training run did not go as asked:\n{run.stderr}")
        lines = Path(folder, "run", "metrics.jsonl").read_text("utf-8").splitlines()
    ends = [json.loads(line)["seconds"] for line in lines[:-1]]  # the last step also validates
    return {
        "step": (ends[-1] - ends[WARM_UP - 1]) / TIMED,
        "first": ends[0],
        "peak": 1024 * int(run.stdout.split()[-1]),
    }
