"""Contracting an MPO."""

from collections.abc import Iterable

import torch
from torch import Tensor

from pympo.mpo.cores import require_chain


def to_matrix(cores: Iterable[Tensor], shape: tuple[int, int] | None = None) -> Tensor:
    """The (∏ out modes, ∏ in modes) matrix of an MPO, or its top left corner of `shape`."""
    cores = list(cores)
    require_chain(core.shape for core in cores)
    block = cores[0][0]  # (out, in, bond)
    for core in cores[1:]:
        block = torch.einsum("ija,aklb->ikjlb", block, core).flatten(0, 1).flatten(1, 2)
    matrix = block[..., 0]
    return matrix if shape is None else matrix[: shape[0], : shape[1]]
