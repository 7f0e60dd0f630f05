"""Where training runs: one device, or one for each process that torchrun started."""

import itertools
import os
import platform
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from pympo.errors import InputError, PympoError, option
from pympo.system.cpu import using_threads
from pympo.system.progress import Progress, showing

Item = TypeVar("Item")
_BUCKET_BYTES = 2**25
_GROUP_NUMBERS = itertools.count()


def choose_device(name: str | torch.device) -> torch.device:
    """The device for `auto`, `cpu`, `cuda`, `cuda:N`, `mps`, or another backend that torch has.

    `auto` is CUDA if there is one. Under torchrun, `cuda` is the GPU of this process.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, colon, number = str(name).partition(":")
    on_cpu = option("device", "cpu")
    backend = getattr(torch, kind, None)
    if (
        not hasattr(backend, "device_count")
        or kind == "accelerator"
        or (colon and not number.isdecimal())
    ):
        raise InputError(f"{option('device')} is auto, cpu, cuda, cuda:N or mps, not {name!r}.")
    if kind == "cpu":
        return torch.device("cpu")
    if backend is None or not backend.is_available():
        needs = {"cuda": "a GPU driver and torch for CUDA", "mps": "torch on a Mac with Metal"}
        raise InputError(
            f"{kind.upper()} is not available; use {on_cpu}, "
            f"or install {needs.get(kind, 'torch for it')}."
        )
    if number and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) > 1:
        raise InputError(f"Each process needs a GPU of its own; use {option('device', kind)}.")
    index, count = int(number or os.environ.get("LOCAL_RANK", "0")), backend.device_count()
    if number and index >= count:
        raise InputError(f"There is no {name}; the last is {kind}:{count - 1}.")
    if index >= count:
        raise InputError("There are more processes than GPUs; lower --nproc-per-node.")
    return torch.device(kind, index)


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def in_float64(tensor: Tensor) -> Tensor:
    """Or in complex128. On its own device, or on the CPU if that has no float64."""
    tensor = tensor if has_float64(tensor.device) else tensor.cpu()
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def require_memory(size: int, device: torch.device, what: str, remedy: str) -> None:
    """Refuse more bytes than the machine has, where it would start to fill them and be killed.

    The allocators of accelerators and of Windows refuse at once, so there the limit is a terabyte.
    """
    memory = 10**12
    if device.type == "cpu" and hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if size > memory:
        raise InputError(f"{what} does not fit in {memory / 1e9:,.0f} GB of memory; {remedy}.")


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The reduced QR decomposition, by way of the CPU on MPS, where older torch has none."""
    q, r = torch.linalg.qr(matrix if matrix.device.type in ("cpu", "cuda") else matrix.cpu())
    return q.to(matrix.device), r.to(matrix.device)


def cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor() or "a CPU"


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type != "cpu":
        return device.type.upper()
    threads = torch.get_num_threads()
    return f"{cpu_name()} with {threads} thread{'s' * (threads > 1)}"


@dataclass(frozen=True)
class Workers:
    """This process among the `count` that train one model. The leader alone writes and prints."""

    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)
    rank: int = 0
    count: int = 1

    @property
    def is_leader(self) -> bool:
        return self.rank == 0

    def shard(self, items: Sequence[Item]) -> Sequence[Item]:
        """This worker's part of a list that all of them have."""
        return items[self.rank :: self.count]

    def sum(self, value: float) -> float:
        """The sum of a number over all workers. It does not wait for the device."""
        return self.sums([value])[0]

    def sums(self, values: Sequence[float]) -> list[float]:
        if self.count == 1:
            return list(values)
        totals = torch.tensor(values, dtype=torch.float64, device="cpu")
        dist.all_reduce(totals)
        return totals.tolist()

    def all_reduce(self, tensors: Iterable[Tensor]) -> None:
        """Replace each tensor by its sum over all workers."""
        self._exchange(tensors, dist.all_reduce)

    def broadcast(self, tensors: Iterable[Tensor]) -> None:
        """Replace each tensor by the leader's."""
        self._exchange(tensors, partial(dist.broadcast, src=0))

    @torch.no_grad()
    def _exchange(self, tensors: Iterable[Tensor], collective: Callable[[Tensor], object]) -> None:
        """In a few large messages, and by way of the CPU where gloo cannot reach the device."""
        if self.count == 1:
            return
        for bucket in _buckets(tensors):
            flat = torch.cat([tensor.flatten() for tensor in bucket])
            flat = flat if flat.is_cuda else flat.cpu()
            collective(flat)
            for tensor, part in zip(bucket, flat.split([t.numel() for t in bucket]), strict=True):
                tensor.copy_(part.view(tensor.shape))

    @contextmanager
    def leader_first(self) -> Iterator[None]:
        """The others enter this block once the leader has left it."""
        if not self.is_leader:
            self.sum(0)
        yield
        if self.is_leader:
            self.sum(0)


def _buckets(tensors: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """Neighbours of one dtype, about `_BUCKET_BYTES` of them at a time."""
    bucket: list[Tensor] = []
    size = 0
    for tensor in tensors:
        if bucket and (size >= _BUCKET_BYTES or tensor.dtype != bucket[0].dtype):
            yield bucket
            bucket, size = [], 0
        bucket.append(tensor)
        size += tensor.nbytes
    if bucket:
        yield bucket


@contextmanager
def running(device: torch.device, threads: int | None, progress: Progress) -> Iterator[Workers]:
    """The setting of a job: its workers, its threads, and progress from the leader alone."""
    with (
        join_workers(device) as workers,
        showing(progress if workers.is_leader else False),
        using_threads(threads),
    ):
        yield workers


@contextmanager
def join_workers(device: torch.device) -> Iterator[Workers]:
    """Join torchrun's process group, if there is one: NCCL for CUDA where torch has it, else gloo.

    A group that the caller has made is used, and left open. It needs a backend for the CPU too.
    """
    joined = dist.is_available() and dist.is_initialized()
    if not joined and int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Workers(device)
        return
    if not joined:
        _open_group(device)
    elif dist.get_world_size() > 1 and "cpu:" not in dist.get_backend_config():
        raise InputError(
            'The process group has no backend for the CPU; open it with "cpu:gloo,cuda:nccl".'
        )
    try:
        yield Workers(device, dist.get_rank(), dist.get_world_size())
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or "gloo" in str(error):  # gloo has no error type
            raise PympoError(
                f"Another worker stopped; {option('resume', True)} continues from the last save."
            ) from error
        raise
    finally:
        if not joined:
            dist.destroy_process_group()


def _open_group(device: torch.device) -> None:
    # This module keeps the group that is open at its import as a default argument, and torch
    # imports it on demand. The group's threads would then outlive it, and can abort the exit.
    import_module("torch.distributed.nn")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    with_nccl = device.type == "cuda" and dist.is_nccl_available()
    store, rank, world_size = next(dist.rendezvous("env://"))
    dist.init_process_group(
        "cpu:gloo,cuda:nccl" if with_nccl else "gloo",
        # torchrun's store still holds the addresses of the script's earlier groups.
        store=dist.PrefixStore(f"pympo/{next(_GROUP_NUMBERS)}", store),
        rank=rank,
        world_size=world_size,
    )
