"""CUDA against the CPU, and its speed. It needs no network, and stops within eight minutes.

Jobs run in a worker process. After a failure that is replaced, since a CUDA error spoils the whole
process. Tiny Shakespeare is the corpus if PYMPO_SHAKESPEARE names a copy, or if it is in the cache.
"""

import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatch
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

import psutil
import torch

from benchmarks.gpu import checks, page, timings
from benchmarks.gpu.bench import Bench
from benchmarks.gpu.page import failures
from pympo.system.devices import choose_device, describe_device

__all__ = ["Section", "failures"]

SECONDS = 450
"""For all jobs, which leaves half a minute for starting and for the summary."""
Job = Callable[[Bench], dict[str, Any]]
JOBS: dict[str, tuple[Job, float]] = {
    **{name: (check, 60) for name, check in checks.CHECKS.items()},
    **{name: (timing, 180) for name, timing in timings.TIMINGS.items()},
}
"""Each with the seconds that it may take. The most important come first."""


@dataclass(frozen=True)
class Section:
    tiny: bool = False
    only: tuple[str, ...] = ()
    """Patterns for the jobs to run. The others keep their `earlier` results on the same card."""
    earlier: Mapping[str, Any] = field(default_factory=dict)

    def measure(self) -> dict[str, Any]:
        device = choose_device("cpu" if self.tiny else "cuda")
        card = describe_device(device)
        results = dict(self.earlier["jobs"]) if self.earlier.get("card") == card else {}
        chosen = {n: job for n, job in JOBS.items() if any(fnmatch(n, p) for p in self.only or "*")}
        with TemporaryDirectory() as folder:
            results |= run_jobs(chosen, Bench(device, self.tiny, Path(folder)), SECONDS)
        return {"card": card, "cuda": torch.version.cuda, "jobs": results}

    def render(self, results: dict[str, Any], folder: Path) -> dict[str, str]:
        return {"gpu": page.render(results)}


def run_jobs(
    jobs: Mapping[str, tuple[Job, float]], bench: Bench, seconds: float
) -> dict[str, dict[str, Any]]:
    """Each job's result, or its `failure` in one line."""
    end, left = monotonic() + seconds, list(jobs)
    results = {name: {"failure": "No time was left for it."} for name in jobs}
    while left and monotonic() < end:
        with _worker() as worker:
            while left and monotonic() < end:
                name, began = left.pop(0), monotonic()
                job, limit = jobs[name][0], min(jobs[name][1], end - began)
                try:
                    results[name] = worker.submit(_run, job, bench, name).result(limit)
                except Exception as error:
                    traceback.print_exc()
                    cause = str(error).strip().partition("\n")[0] or f"Over {limit:.0f} s."
                    results[name] = {"failure": f"{type(error).__name__}: {cause:.160}"}
                    break
                finally:
                    print(
                        f"{name}, {monotonic() - began:.0f} s: {results[name]!s:.200}", flush=True
                    )
    return results


@contextmanager
def _worker() -> Iterator[ProcessPoolExecutor]:
    """On leaving it is killed, with any command that it has started."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        process = psutil.Process(pool.submit(os.getpid).result())
        try:
            yield pool
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in (*process.children(recursive=True), process):
                    each.kill()


def _run(job: Job, bench: Bench, name: str) -> dict[str, Any]:
    """Offline, seeded, and in a folder of its own. Only the parent prints to standard output."""
    os.environ.update(PYMPO_OFFLINE="1", HF_HUB_OFFLINE="1", HF_HUB_DISABLE_PROGRESS_BARS="1")
    sys.stdout = sys.stderr
    (bench.folder / name).mkdir()
    os.chdir(bench.folder / name)
    torch.manual_seed(0)
    return job(bench)
