"""Sparing a CPU the slow arithmetic of subnormal numbers, which sharp attention is full of."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def subnormals_flushed() -> Iterator[None]:
    """In this block and thread, float32 values below 1.2e-38 count as zero."""
    already = sys.float_info.min / 2 == 0  # torch has no getter
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(already)
