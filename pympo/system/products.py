"""The precision of matrix products, and the library that computes them fastest.

A machine's features decide, never a timing, so a seeded run repeats exactly. The settings are
torch's own: other threads see them too, and each block puts back what it found.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch

from pympo.system.devices import cpu_name

_backends: Any = torch.backends  # its stubs lack the settings for each backend


def has_native_bfloat16(device: torch.device) -> bool:
    """Do not cache the answer: CI finds the tests that depend on it by seeing which ones ask."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and _cpu_has_bfloat16()


def in_own_dtype(device: torch.device) -> AbstractContextManager[object]:
    """A block in which the autocast of the code around it does not apply."""
    if device.type in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def true_float32() -> AbstractContextManager[None]:
    """A block for scoring: no backend rounds to TF32 or bfloat16, whatever the caller allowed."""
    return _products(onednn=False)


def fast_products(*, exact: bool = True) -> AbstractContextManager[None]:
    """A block in which the CPU's float32 products go to the library that is fastest on it.

    That is oneDNN on AMD's processors, on which MKL does not use its best kernels. With `exact`,
    products keep float32 accuracy. Without it, a CPU with native bfloat16 may round their factors.
    Torch reaches oneDNN through a setting that also turns on TF32, so a process that uses CUDA
    does without oneDNN.
    """
    if torch.cuda.is_initialized():
        return true_float32() if exact else nullcontext()
    return _products(_onednn_is_faster() and _onednn_is_exact() if exact else _cpu_has_bfloat16())


def uses_onednn() -> bool:
    """Whether a `fast_products` block has chosen oneDNN."""
    return _Choice.onednn


def tunes_for_amd() -> bool:
    """Whether this is a `fast_products` or `true_float32` block on an AMD processor."""
    return _Choice.on_amd


class _Choice:
    onednn = on_amd = False  # torch.compile can read these, and not torch's own setting


@contextmanager
def _products(onednn: bool) -> Iterator[None]:
    """At the precision "medium", torch hands float32 products to oneDNN, which may round them.

    Torch has a global precision and one for each backend, and its getters raise while they
    disagree. Setting the global one sets them all; the caller's are put back one by one.
    """
    with ExitStack() as stack:
        for setting in (_backends.mkldnn.matmul, _backends.cuda.matmul):
            stack.callback(_restore, setting, setting.fp32_precision)
            setting.fp32_precision = "ieee"  # so that the global one can be read
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("medium" if onednn else "highest")
        if torch.cuda.is_initialized():
            stack.enter_context(_cudnn_without_tf32())
        for name, value in {"onednn": onednn, "on_amd": _is_amd()}.items():
            stack.callback(setattr, _Choice, name, getattr(_Choice, name))
            setattr(_Choice, name, value)
        yield


@contextmanager
def _cudnn_without_tf32() -> Iterator[None]:
    """Convolutions and recurrent layers use TF32 unless they are told not to."""
    cudnn = _backends.cudnn
    settings = cudnn.conv, cudnn.rnn
    with ExitStack() as stack:
        for setting in settings:
            stack.callback(_restore, setting, setting.fp32_precision)
            setting.fp32_precision = "tf32"
        try:
            allowed = cudnn.allow_tf32
        except RuntimeError:  # it disagrees with "tf32"
            allowed = False
        stack.callback(setattr, cudnn, "allow_tf32", allowed)
        cudnn.allow_tf32 = False
        for setting in settings:
            setting.fp32_precision = "ieee"
        yield


def _restore(setting: Any, precision: str) -> None:
    """An inherited precision reads like a chosen one, so inheriting is tried first."""
    setting.fp32_precision = "none"
    if setting.fp32_precision != precision:
        setting.fp32_precision = precision


def _cpu_has_bfloat16() -> bool:
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


@cache
def _is_amd() -> bool:
    return "AMD" in cpu_name()


@cache
def _onednn_is_faster() -> bool:
    return _is_amd() and torch.backends.cpu.get_cpu_capability() == "AVX512"


@cache
def _onednn_is_exact() -> bool:
    """Whether oneDNN keeps float32 accuracy. It rounds on a CPU with matrix units, such as AMX."""
    matrix = torch.full((256, 256), 1 + 2**-20, dtype=torch.float32, device="cpu")
    with _products(onednn=True), torch.autocast("cpu", enabled=False):
        return torch.equal(matrix @ torch.eye(256, dtype=torch.float32, device="cpu"), matrix)
