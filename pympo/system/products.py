"""The fastest matrix products that a machine has. Its features choose them, and never a clock."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import torch

from pympo.system.devices import cpu_name


def has_native_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and _cpu_has_bfloat16()


def in_own_dtype(device: torch.device) -> AbstractContextManager[object]:
    """A block in which the autocast of the code around it does not apply."""
    if device.type in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def fast_products(*, exact: bool = True) -> Iterator[None]:
    """In this block, the CPU's float32 products go to the library that is fastest on it.

    That is oneDNN on AMD's processors, for which MKL holds its best kernels back. With `exact`,
    products have true float32 accuracy, whatever the caller has set. Without it, a CPU with native
    bfloat16 may round their factors to that. The setting is torch's, so other threads see it too.
    """
    if not hasattr(torch.backends.mkldnn, "matmul"):  # an older torch
        yield
        return
    to_onednn = _onednn_is_faster() and _onednn_is_exact() if exact else _cpu_has_bfloat16()
    before = _Choice.onednn, _Choice.on_amd
    _Choice.onednn, _Choice.on_amd = to_onednn, _is_amd()
    try:
        with _float32_precision("bf16" if to_onednn else "ieee"):
            yield
    finally:
        _Choice.onednn, _Choice.on_amd = before


def uses_onednn() -> bool:
    """Whether a `fast_products` block has chosen oneDNN."""
    return _Choice.onednn


def tunes_for_amd() -> bool:
    """Whether this is a `fast_products` block on an AMD processor."""
    return _Choice.on_amd


class _Choice:
    onednn = on_amd = False  # torch.compile can read these, and not torch's own setting


@contextmanager
def _float32_precision(precision: str) -> Iterator[None]:
    """With "bf16", torch hands float32 products to oneDNN, and allows it to round them."""
    matmul = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    before, matmul.fp32_precision = matmul.fp32_precision, precision
    try:
        yield
    finally:
        matmul.fp32_precision = "none"  # to inherit, which reading cannot tell from being set
        if matmul.fp32_precision != before:
            matmul.fp32_precision = before


@cache
def _cpu_has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return torch.cpu._is_avx512_bf16_supported()


@cache
def _is_amd() -> bool:
    return "AMD" in cpu_name()


@cache
def _onednn_is_faster() -> bool:
    return _is_amd() and torch.backends.cpu.get_cpu_capability() == "AVX512"


@cache
def _onednn_is_exact() -> bool:
    """Whether oneDNN declines to round. It does round on a CPU with matrix units, such as AMX."""
    matrix = torch.full((256, 256), 1 + 2**-20, dtype=torch.float32, device="cpu")
    with _float32_precision("bf16"), torch.autocast("cpu", enabled=False):
        return torch.equal(matrix @ torch.eye(256, dtype=torch.float32, device="cpu"), matrix)
