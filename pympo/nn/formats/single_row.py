"""The product of one row with a matrix in bfloat16, which is most of generating a token.

On a CPU, `torch.mm` hands it to oneDNN, whose cost for each call is as large as the work on a
low-rank factor. But x M is also the sum of M's rows weighted by x, which `embedding_bag` computes
with almost no such cost, and it too adds up in float32.
"""

from functools import lru_cache
from math import gcd

import torch
from torch import Tensor

from pympo.tensor.plan import is_traced

_HAS_KERNEL = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")  # FBGEMM is for x86
_LARGEST_ON_ONE_THREAD = 2**18  # elements of M


def addmm(added: Tensor | None, x: Tensor, matrix: Tensor) -> Tensor:
    """added + x M, for x (n, k) and M (k, m)."""
    if not _can_use_embedding_bag(x, matrix):
        return torch.mm(x, matrix) if added is None else torch.addmm(added, x, matrix)
    (k, m), weights, matrix = matrix.shape, x[0], matrix.detach()
    bags = 1 if k * m <= _LARGEST_ON_ONE_THREAD else gcd(m, torch.get_num_threads())
    if bags > 1:  # a bag runs on one thread, so each takes a part of every row
        matrix, weights = matrix.reshape(k * bags, -1), torch.cat([weights] * bags)
    y = torch.embedding_bag(matrix, *_bags(k, bags), False, 0, False, weights)[0].view(1, m)
    return y if added is None else y.add_(added)


def _can_use_embedding_bag(x: Tensor, matrix: Tensor) -> bool:
    return (
        x.dtype is matrix.dtype is torch.bfloat16
        and not (torch.is_grad_enabled() or is_traced() or torch.is_autocast_enabled("cpu"))
        and x.shape[0] == 1
        and _HAS_KERNEL
        and type(x) is Tensor
        and x.is_cpu
        and matrix.is_cpu
        and matrix.numel() > 0
    )


@lru_cache(maxsize=1024)
def _bags(rows: int, count: int) -> tuple[Tensor, Tensor]:
    """The indices and the offsets of bags in which bag b has the rows b, b + count, and so on."""
    numbers = torch.arange(rows * count, device="cpu")
    return numbers.view(rows, count).T.flatten(), rows * numbers[:count]
