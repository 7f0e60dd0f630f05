"""Batches of any structure: a tensor, or tuples, lists and mappings that hold tensors."""

from collections.abc import Callable, Iterator, Mapping
from math import ceil
from typing import Any

import torch
from torch import Tensor

Batch = Any
"""What one forward pass takes."""


def call(model: Callable[..., Any], batch: Batch) -> Any:
    """A mapping is the model's keyword arguments, and a tuple or list its positional ones."""
    if isinstance(batch, Mapping):
        return model(**batch)
    return model(*batch) if isinstance(batch, tuple | list) else model(batch)


def tensors_in(batch: Batch) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif isinstance(batch, Mapping | tuple | list):
        for item in batch.values() if isinstance(batch, Mapping) else batch:
            yield from tensors_in(item)


def map_tensors(function: Callable[[Tensor], object], batch: Batch) -> Batch:
    """A copy with every tensor replaced. Any mapping becomes a dict."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, Mapping):
        return {key: map_tensors(function, item) for key, item in batch.items()}
    if isinstance(batch, tuple | list):
        items = [map_tensors(function, item) for item in batch]
        return getattr(batch, "_make", type(batch))(items)  # a named tuple has `_make`
    return batch


def to_device(batch: Batch, device: torch.device) -> Batch:
    """A GPU copies from pinned memory, so that the host need not wait for its earlier work."""

    def send(tensor: Tensor) -> Tensor:
        if device.type == "cuda" and tensor.is_cpu:
            return tensor.contiguous().pin_memory().to(device, non_blocking=True)
        return tensor.to(device)

    return map_tensors(send, batch)


def count_rows(batch: Batch) -> int:
    """The length of its first tensor, or 1 if it has none."""
    return next((len(tensor) for tensor in tensors_in(batch) if tensor.ndim), 1)


def in_passes(batch: Batch, rows: int, workers: int = 1) -> list[Batch]:
    """The batch in even parts of at most `rows` rows, equally many for each worker if it can be."""
    total = count_rows(batch)
    count = min(total, workers * ceil(total / (max(1, rows) * workers)))

    def part(k: int) -> Batch:
        mine = slice(k * total // count, (k + 1) * total // count)
        return map_tensors(lambda t: t[mine] if t.shape[:1] == (total,) else t, batch)

    return [part(k) for k in range(count)]
