"""An MPO whose cores are its parameters."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import count, takewhile
from math import prod
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.nn.cache import DenseWeightCache
from pympo.nn.formats.base import MPOFormat, parameter
from pympo.tensor.contraction import contract, to_matrices, to_matrix
from pympo.tensor.cores import core_std, modes_of, require_chain
from pympo.tensor.layout import Layout, low_rank_layout
from pympo.tensor.plan import choose_sweep

LARGEST_CACHED_WEIGHT = 2**16
"""In elements: 256 kB of float32, and the paper's largest layer."""


class PlainCores(MPOFormat, nn.ParameterList, mark="0"):
    """W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :], cut to `shape`.

    It is itself the list of the cores Aₖ (left bond, out mode, in mode, right bond), which a layer
    holds as `cores`. They do not say how much of the matrix is padding; the layer's shape does.
    """

    def __init__(self, cores: Iterable[Tensor], shape: tuple[int, int] | None = None) -> None:
        super().__init__()
        cores = list(cores)
        out_modes, in_modes = modes_of(cores)
        self.shape = shape or (prod(out_modes), prod(in_modes))
        self.layout = Layout(*self.shape, out_modes, in_modes)
        self.extend(c if isinstance(c, nn.Parameter) else parameter("a core", c, 4) for c in cores)
        self.cache = DenseWeightCache()
        self._names = tuple(self._parameters)
        self._is_small = prod(self.shape) <= LARGEST_CACHED_WEIGHT

    @classmethod
    def from_tensors(
        cls, tensors: Mapping[str, Tensor], shape: tuple[int, int] | None = None
    ) -> Self:
        names = takewhile(tensors.__contains__, map(str, count()))
        return cls([tensors[name].detach() for name in names], shape)

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "low-rank" if self.layout == low_rank_layout(*self.shape) else "mpo"

    @property
    def bonds(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(core.shape[0] for core in self.cores())[1:]

    def cores(self) -> list[Tensor]:
        """A faster `list(self)`, which alone would cost as much as a small layer's product."""
        if tuple(self._parameters) == self._names:  # unless one is pruned or parametrised
            return list(self._parameters.values())  # type: ignore[arg-type]
        return list(self)

    def draw(self, weight_std: float) -> None:
        for core in self.cores():
            if not core.is_meta:  # the first normal_ on meta spends seconds on imports
                nn.init.normal_(core, std=core_std(weight_std, self.bonds))

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        cache = self.cache
        if cache.is_pinned_for(x):
            return F.linear(x, cache.weight, bias)
        cores = self.cores()
        cached = self._is_small and cache.accepts(cores, x)
        sweep = choose_sweep(cores, x, self.path, cached)
        if sweep is not None:
            return contract(cores, sweep, x, bias, self.shape[0])
        matrix = cache.get(cores, self.matrix) if cached else to_matrix(cores, self.shape)
        return F.linear(x, matrix, bias)

    @property
    def cache_group(self) -> Hashable:
        """Small MPOs whose cores have the same shapes are contracted in batched products."""
        cores = self.cores()
        if self._is_small and self.path != "direct" and all(c.requires_grad for c in cores):
            return self.shape, *((core.shape, core.dtype, core.device) for core in cores)
        return None

    def contract_group(self, group: Sequence[Self]) -> Sequence[Tensor]:
        return to_matrices([form.cores() for form in group], self.shape).unbind()

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):  # a slice of the cores is not an MPO
            return nn.ParameterList(self.cores()[index])
        return super().__getitem__(index)

    extra_repr = nn.ParameterList.extra_repr

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self.cache.clear()
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Resize the cores to the incoming bonds. torch then copies them, or reports a mismatch."""
        self.cache.clear()
        incoming = [state_dict.get(f"{prefix}{site}") for site in range(len(self))]
        shapes = [core.shape for core in incoming if isinstance(core, Tensor)]
        if [shape[1:3] for shape in shapes] == [core.shape[1:3] for core in self]:
            require_chain(shapes)
            for core, shape in zip(self, shapes, strict=True):
                if core.shape != shape:
                    reshape_parameter(core, core.new_empty(shape))
        nn.Module._load_from_state_dict(self, state_dict, prefix, *args)


def reshape_parameter(parameter: nn.Parameter, values: Tensor) -> None:
    """Give a parameter values of another shape. It stays the object that optimisers hold."""
    parameter.grad = None
    # Autograd remembers a leaf's shape while any old graph lives, and forgets it on a new dtype.
    parameter.data = parameter.new_empty(0, dtype=torch.complex64)
    parameter.data = values
