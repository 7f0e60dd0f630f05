"""The dense weight that a small MPO layer keeps between calls without gradients."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pympo.mpo.contraction import to_matrix

LARGEST_KEPT_WEIGHT = 2**16
"""In elements: 256 kB of float32, and the paper's largest layer."""


class KeptWeight:
    """A weight, with the bytes of the cores that it was built from.

    Those bytes are compared on every use. Version counters would be cheaper, but fused optimisers
    and writes through `.data` do not move them. Copies and pickles of this object are empty.
    """

    def __init__(self) -> None:
        self._entry: tuple[object, Tensor] | None = None

    @staticmethod
    def suits(cores: Sequence[Tensor], shape: tuple[int, int], x: Tensor) -> bool:
        """Whether the layer is small, and runs plain eager inference on the CPU.

        On an accelerator the comparison would wait for the device.
        """
        return (
            shape[0] * shape[1] <= LARGEST_KEPT_WEIGHT
            and not torch.is_grad_enabled()
            and not torch.compiler.is_compiling()
            and not torch.jit.is_tracing()
            and not torch.is_autocast_enabled("cpu")
            and type(x) is Tensor
            and all(type(c) is nn.Parameter and c.is_cpu and c.is_contiguous() for c in cores)
        )

    def get(self, cores: Sequence[Tensor], shape: tuple[int, int]) -> Tensor:
        """`to_matrix(cores, shape)` for cores that `suits` accepts. Do not write to it."""
        source = [(c.dtype, c.shape, ctypes.string_at(c.data_ptr(), c.nbytes)) for c in cores]
        entry = self._entry
        if entry is None or entry[0] != source:
            self._entry = entry = source, to_matrix(cores, shape)
        return entry[1]

    def drop(self) -> None:
        if not torch.compiler.is_compiling():
            self._entry = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KeptWeight, ()
