"""Tuning a process for the CPU: its OpenMP threads, subnormal numbers and the allocator.

OpenMP's threads spin between two operations. That is fastest on an idle machine, and very slow on a
busy one, where they wait for a thread that has no core. Fewer threads would change the rounding.
So their number stays, and they sleep instead of spinning for as long as the machine is busy.
"""

import ctypes
import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from threading import Event, Lock, Thread

import torch

_SECONDS_BETWEEN_SAMPLES = 0.25
_TOLERATED_CORES = 0.25  # the load of other processes on our cores that is ignored
_CPU_TIMES = Path("/proc/stat")
_watching = Lock()
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


@contextmanager
def using_threads(count: int | None = None) -> Iterator[None]:
    """Compute with so many threads, or torch's present number, and yield to other programs."""
    with ExitStack() as stack:
        if count is not None and count != torch.get_num_threads():
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(count)
        if _may_watch() and _watching.acquire(blocking=False):
            stack.callback(_watching.release)
            done = Event()
            watcher = Thread(target=_watch, args=(torch.get_num_threads(), done), daemon=True)
            watcher.start()
            stack.callback(watcher.join)
            stack.callback(done.set)
        yield


def _may_watch() -> bool:
    user_decides = os.environ.keys() & {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"}
    return (
        torch.get_num_threads() > 1
        and not user_decides
        and gnu_openmp() is not None
        and os.access(_CPU_TIMES, os.R_OK)
    )


def _watch(threads: int, done: Event) -> None:
    cores = os.sched_getaffinity(0)
    spare = max(0, len(cores) - threads)
    loads = _other_loads(cores, done)
    for load in loads:
        if load > spare + _TOLERATED_CORES:
            with _without_spinning(spare):
                for load in loads:
                    if load <= spare + _TOLERATED_CORES:
                        break


def _other_loads(cores: set[int], done: Event) -> Iterator[float]:
    """How many of these cores other processes kept busy, from one sample to the next."""

    def sample() -> tuple[float, float]:
        names = {f"cpu{core}" for core in cores}
        rows = [row for row in map(str.split, _CPU_TIMES.read_text().splitlines()) if row]
        ticks = sum(int(n) for row in rows if row[0] in names for n in row[1:4])  # user to system
        return time.monotonic(), ticks / os.sysconf("SC_CLK_TCK") - time.process_time()

    before = sample()
    while not done.wait(_SECONDS_BETWEEN_SAMPLES):
        now = sample()
        yield (now[1] - before[1]) / (now[0] - before[0])
        before = now


@contextmanager
def _without_spinning(spare_cores: int) -> Iterator[None]:
    """GNU's OpenMP reads its wait policy only once, but hardly spins while it has more threads
    than there are cores. So this keeps a second team, which sleeps, and ends with its thread."""
    leave = Event()

    def keep_a_team() -> None:
        spread_float_modes(spare_cores + 2)
        leave.wait()

    keeper = Thread(target=keep_a_team, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        leave.set()
        keeper.join()


@contextmanager
def subnormals_flushed() -> Iterator[None]:
    """In this block, float32 values below 1.2e-38 count as zero.

    Sharp attention produces many such subnormal numbers, and a CPU is slow at them.
    """
    already = sys.float_info.min / 2 == 0  # torch has no getter
    _flush(True)
    try:
        yield
    finally:
        _flush(already)


def _flush(flush: bool) -> None:
    """Torch sets only the calling thread, and threads that it then starts would flush for good."""
    torch.set_flush_denormal(flush)
    spread_float_modes(torch.get_num_threads())


def keep_freed_memory() -> None:
    """Have this process reuse freed activations, rather than hand them back to the system.

    Otherwise every step faults the same pages in again. Other C libraries are left as they are.
    It cannot be undone, so only the commands do it.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)  # the most that it accepts
        libc.mallopt(_M_TRIM_THRESHOLD, 2**30)


@cache
def gnu_openmp() -> ctypes.CDLL | None:
    """A handle to GNU's OpenMP and the C library, if torch is linked with them."""
    if sys.platform != "linux":
        return None
    native = ctypes.CDLL(torch._C.__file__)
    needed = ("GOMP_parallel", "fegetenv", "fesetenv")
    return native if all(hasattr(native, name) for name in needed) else None


def spread_float_modes(threads: int) -> None:
    """Give this thread's floating-point modes to its team, which starts if it has not yet."""
    if threads > 1 and (native := gnu_openmp()) is not None:
        modes = ctypes.create_string_buffer(256)  # room for any platform's fenv_t
        native.fegetenv(modes)
        native.GOMP_parallel(native.fesetenv, modes, threads, 0)
