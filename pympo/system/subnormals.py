"""Sparing a CPU the slow arithmetic of subnormal numbers, which sharp attention is full of."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from pympo.system.openmp import spread_float_modes


@contextmanager
def subnormals_flushed() -> Iterator[None]:
    """In this block, float32 values below 1.2e-38 count as zero."""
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
