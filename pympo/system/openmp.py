"""Reaching the OpenMP threads that torch computes with."""

import ctypes
import sys
from functools import cache

import torch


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
