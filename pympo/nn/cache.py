"""The cache of contracted weights, for formats whose matrix is expensive to compute."""

import ctypes
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from pympo.tensor.plan import is_traced


class DenseWeightCache:
    """A format's matrix W, held while the format's tensors stay the same.

    Inside `cached_weights` no parameter may change, so W is `pinned` and used unchecked. In
    inference, `get` compares the tensors' bytes on every use. Version counters would be cheaper,
    but fused optimisers and writes through `.data` do not bump them. Copies and pickles are empty.
    """

    def __init__(self) -> None:
        self.pinned = False
        self.entry: Any = None
        """The bytes that W was made from, and W."""

    def accepts(self, tensors: Sequence[Tensor], x: Tensor) -> bool:
        """Whether this call is plain eager inference on the CPU. If not, W is dropped.

        On an accelerator, comparing the tensors would wait for the device.
        """
        if is_traced():
            return False
        if torch.is_grad_enabled() or torch.is_autocast_enabled("cpu") or type(x) is not Tensor:
            self.clear()
            return False
        for tensor in tensors:
            if not (type(tensor) is nn.Parameter and tensor.is_cpu and tensor.is_contiguous()):
                self.clear()
                return False
        return True

    def get(self, tensors: Sequence[Tensor], contract: Callable[[], Tensor]) -> Tensor:
        """`contract()`, called only if the tensors have changed. Do not write to the result."""
        source = [(t.dtype, t.shape, ctypes.string_at(t.data_ptr(), t.nbytes)) for t in tensors]
        entry = self.entry
        if entry is None or entry[0] != source:
            self.entry = entry = source, contract()
        return entry[1]

    @property
    def weight(self) -> Tensor:
        return self.entry[1]

    def is_pinned_for(self, x: Tensor) -> bool:
        """Whether there is a pinned W for this input. One cast for autocast serves only there."""
        return self.pinned and (
            self.weight.dtype == x.dtype or torch.is_autocast_enabled(x.device.type)
        )

    def pin(self, weight: Tensor) -> None:
        self.pinned, self.entry = True, (None, weight)

    def clear(self) -> None:
        self.pinned, self.entry = False, None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return DenseWeightCache, ()


@contextmanager
def cached_weights(
    model: nn.Module, autocast: AbstractContextManager[object] | None = None
) -> Iterator[None]:
    """Contract weights once for all the passes in this block, in which no parameter may change.

    Gradients accumulate on the dense weights, and reach the parameters when the block ends. A
    format takes part by having a `cache`, a `cache_group` (None opts out) and `contract_group`.

    Contracted under `autocast`, the weights come out in its dtype, and no layer casts its own.
    Their gradients then add up in that dtype too, so it suits a single pass.
    """
    groups = defaultdict(list)
    for form in model.modules():
        has_cache = isinstance(vars(form).get("cache"), DenseWeightCache)
        if has_cache and (key := form.cache_group) is not None:
            groups[key].append(form)
    matrices: dict[Any, Tensor] = {}
    with autocast or nullcontext():
        for group in groups.values():
            matrices.update(zip(group, group[0].contract_group(group), strict=True))  # type: ignore[operator]
    leaves = {form: W.detach().requires_grad_(W.requires_grad) for form, W in matrices.items()}
    try:
        for form, leaf in leaves.items():
            form.cache.pin(leaf)
        yield
    finally:
        for form in leaves:
            form.cache.clear()
    if reached := {matrices[form]: W.grad for form, W in leaves.items() if W.grad is not None}:
        torch.autograd.backward(list(reached), list(reached.values()))
