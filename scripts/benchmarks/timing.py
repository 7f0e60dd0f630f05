"""Measuring time and memory."""

import re
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import psutil
import torch


def turn(call: Callable[[], object], seconds: float) -> float:
    """The median time of the calls that fit in `seconds`, of which there is at least one."""
    times: list[float] = []
    end = perf_counter() + seconds
    while not times or perf_counter() < end:
        start = perf_counter()
        call()
        times.append(perf_counter() - start)
    return median(times)


def race(
    calls: Mapping[str, Callable[[], object]], rounds: int, seconds: float
) -> dict[str, float]:
    """The time of each call in its best turn. Taking turns spreads the machine's drift evenly."""
    turns = [{name: turn(call, seconds) for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(times[name] for times in turns) for name in calls}


def foreign_cpu_seconds() -> float:
    """The CPU time that the machine has spent on anything but this process and its children."""
    machine, own = psutil.cpu_times(), psutil.Process().cpu_times()
    busy = machine.user + machine.system + getattr(machine, "nice", 0)
    return busy - own.user - own.system - own.children_user - own.children_system


def undisturbed(function: Callable[..., Any], *args: object) -> Any:
    """The function's result, from a second call if other processes were busy during the first."""
    start, foreign = perf_counter(), foreign_cpu_seconds()
    result = function(*args)
    busy_cores = (foreign_cpu_seconds() - foreign) / (perf_counter() - start)
    return function(*args) if busy_cores > 0.15 else result


def in_fresh_process(function: Callable[..., Any], *args: object) -> tuple[Any, int]:
    """The result of a module-level function, and the peak resident bytes of its whole process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, torch.get_num_threads(), function, *args).result()


def peak_bytes() -> int:
    """The most memory that this process has had resident so far."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform != "linux":
        import resource  # Windows has no such module

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux's ru_maxrss would count the parent's memory too.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _with_peak(threads: int, function: Callable[..., Any], *args: object) -> tuple[Any, int]:
    torch.set_num_threads(threads)
    return function(*args), peak_bytes()
