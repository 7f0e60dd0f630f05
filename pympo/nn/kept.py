"""The dense weight that a small MPO layer keeps while its cores stay the same."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pympo.mpo.contraction import to_matrix
from pympo.mpo.plan import is_traced

LARGEST_KEPT_WEIGHT = 2**16
"""In elements: 256 kB of float32, and the paper's largest layer."""


class KeptWeight:
    """In a training step it is `pinned`, since the trainer knows when the cores change.

    In inference nobody does, so the bytes of the cores that it was built from are compared on every
    use. Version counters would be cheaper, but fused optimisers and writes through `.data` do not
    move them. Copies and pickles of this object are empty.
    """

    def __init__(self) -> None:
        self.pinned: Tensor | None = None
        self._entry: tuple[object, Tensor] | None = None

    def check(self, cores: Sequence[Tensor], shape: tuple[int, int], x: Tensor) -> bool:
        """Whether this call may use a kept weight. If not, the weight is dropped.

        That takes a small layer, in plain eager inference on the CPU. On an accelerator, comparing
        the cores would wait for the device.
        """
        if shape[0] * shape[1] > LARGEST_KEPT_WEIGHT or is_traced():
            return False
        if torch.is_grad_enabled() or torch.is_autocast_enabled("cpu") or type(x) is not Tensor:
            self.drop()
            return False
        for core in cores:
            if not (type(core) is nn.Parameter and core.is_cpu and core.is_contiguous()):
                self.drop()
                return False
        return True

    def get(self, cores: Sequence[Tensor], shape: tuple[int, int]) -> Tensor:
        """`to_matrix(cores, shape)` for cores that `check` accepts. Do not write to it."""
        source = [(c.dtype, c.shape, ctypes.string_at(c.data_ptr(), c.nbytes)) for c in cores]
        entry = self._entry
        if entry is None or entry[0] != source:
            self._entry = entry = source, to_matrix(cores, shape)
        return entry[1]

    def pin(self, weight: Tensor | None) -> None:
        self.pinned, self._entry = weight, None

    def drop(self) -> None:
        self._entry = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KeptWeight, ()
