"""Where training runs: one device, or one for each process that torchrun started."""

import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.distributed as dist

from pympo.errors import InputError, PympoError


def choose_device(name: str) -> torch.device:
    """The device for `auto`, `cpu` or `cuda`."""
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError(
            "CUDA is not available; use --device cpu, or install a GPU driver and torch for CUDA."
        )
    index = int(os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        raise InputError("There are more processes than GPUs; lower --nproc-per-node.")
    return torch.device("cuda", index)


def cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor() or "a CPU"


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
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

    def sum(self, value: float) -> float:
        """The sum of a number over all workers."""
        if self.count == 1:
            return value
        total = torch.tensor(value, dtype=torch.float64, device=self.device)
        dist.all_reduce(total)
        return float(total)

    @contextmanager
    def leader_first(self) -> Iterator[None]:
        """The others enter this block once the leader has left it."""
        if not self.is_leader:
            self.sum(0)
        yield
        if self.is_leader:
            self.sum(0)


@contextmanager
def join_workers(device: torch.device) -> Iterator[Workers]:
    """Join torchrun's process group, if there is one: gloo on the CPU, NCCL on CUDA."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Workers(device)
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Workers(device, dist.get_rank(), dist.get_world_size())
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or "gloo" in str(error):  # gloo has no error type
            raise PympoError(
                "Another worker stopped; --resume continues from the last save."
            ) from error
        raise
    finally:
        dist.destroy_process_group()
