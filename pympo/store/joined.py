"""Many small tensors stored as two, for a model so small that their entries in a header count.

    joined/index  JSON in zlib: [name, dtype, shape, whether it is stored in bfloat16] for each
    joined/bytes  Their entries, little-endian and row-major, one tensor after another

A vector is stored in bfloat16 if that loses nothing, and loads in its own dtype.
"""

import json
import zlib
from collections.abc import Iterable, Mapping
from math import prod

import numpy as np
import torch
from torch import Tensor, nn

INDEX, BYTES = "joined/index", "joined/bytes"
_LARGEST_INDEX = 2**26  # in bytes, once it is expanded


def is_bfloat16_vector(tensor: Tensor) -> bool:
    """Whether it is a vector of floats that bfloat16 holds exactly."""
    is_vector = tensor.ndim == 1 and tensor.is_floating_point()
    return is_vector and torch.equal(tensor.bfloat16().to(tensor.dtype), tensor)


def round_to_bfloat16(model: nn.Module, names: Iterable[str]) -> None:
    """These parameters keep their dtype. They become new objects, as a copy may share the old."""
    for name in names:
        (owner, _, attribute), old = name.rpartition("."), model.get_parameter(name)
        new = nn.Parameter(old.detach().bfloat16().to(old.dtype), old.requires_grad)
        setattr(model.get_submodule(owner), attribute, new)


def join(tensors: Mapping[str, Tensor], dtypes: Mapping[torch.dtype, str]) -> dict[str, Tensor]:
    index, parts = [], []
    for name, tensor in tensors.items():
        is_halved = is_bfloat16_vector(tensor)
        index.append([name, dtypes[tensor.dtype], list(tensor.shape), is_halved])
        if tensor.numel():
            parts.append((tensor.bfloat16() if is_halved else tensor).flatten().view(torch.uint8))
    deflated = zlib.compress(json.dumps(index, separators=(",", ":")).encode(), 9)
    return {INDEX: torch.tensor(np.frombuffer(deflated, np.uint8)), BYTES: torch.cat(parts)}


def split(joined: Mapping[str, Tensor], dtypes: Mapping[str, torch.dtype]) -> dict[str, Tensor]:
    """The inverse of `join`. It raises ValueError if the index does not describe the bytes."""
    try:
        text = zlib.decompressobj().decompress(joined[INDEX].numpy().tobytes(), _LARGEST_INDEX)
    except zlib.error as error:
        raise ValueError("the index of its tensors cannot be expanded") from error
    tensors, rest = {}, joined[BYTES]
    for name, dtype, shape, is_halved in json.loads(text):
        stored = torch.bfloat16 if is_halved else dtypes[dtype]
        if min(shape, default=0) < 0 or (size := prod(shape) * stored.itemsize) > len(rest):
            raise ValueError(f"it ends before {name!r}")
        values = torch.empty(prod(shape), dtype=stored)
        if size:
            values.view(torch.uint8).copy_(rest[:size])
        tensors[name], rest = values.view(shape).to(dtypes[dtype]), rest[size:]
    if len(rest):
        raise ValueError(f"{len(rest):,} bytes follow its last tensor")
    return tensors
