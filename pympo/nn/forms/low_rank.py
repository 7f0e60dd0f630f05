"""A matrix of low rank, as some of its own columns or rows and the mixtures that give the rest."""

from collections.abc import Mapping, Sequence
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.errors import InputError
from pympo.mpo.cores import precise, require_real_and_finite
from pympo.mpo.gauge import interpolate, with_identity
from pympo.mpo.layout import low_rank_layout
from pympo.nn.forms.form import GaugedForm, damaged, parameter
from pympo.nn.forms.permutation import inverse, permuted, stored_permutation


class LowRank(GaugedForm, mark="basis"):
    """W of rank r in r (out + in) − r² numbers, with r pivots on its shorter side.

    Where in ≤ out, `basis` B (out, r) is W's pivot columns, and y = B (x[pivots] + Cᵀ x[others]).
    Otherwise B (r, in) is its pivot rows: y[pivots] = B x and y[others] = C y[pivots].
    `coefficients` is C (others, r). `index` is the permutation that the product applies: of x into
    pivots and others, or of those into y.
    """

    kind = "low-rank"
    index: Tensor

    def __init__(self, basis: Tensor, coefficients: Tensor, index: Tensor) -> None:
        super().__init__()
        self.basis = parameter("basis", basis)
        self.coefficients = parameter("coefficients", coefficients)
        others, rank = coefficients.shape
        shorter, longer = others + rank, max(basis.shape)
        if not 0 < rank == min(basis.shape) or longer < shorter:
            raise damaged(f"a basis {tuple(basis.shape)} with coefficients {(others, rank)}")
        self.register_buffer("index", stored_permutation("index", index, shorter))
        self._pivots_are_inputs = basis.shape[1] == rank
        self.shape = (longer, shorter) if self._pivots_are_inputs else (shorter, longer)
        self.layout, self.bonds = low_rank_layout(*self.shape), (rank,)

    @staticmethod
    def size(shape: tuple[int, int], rank: int) -> int:
        """The parameters at this rank. Every rank below full saves some."""
        rank = min(rank, *shape)
        return rank * (sum(shape) - rank)

    @classmethod
    def from_factors(cls, left: Tensor, right: Tensor) -> Self:
        """left (out, r) · right (r, in), in their dtype and on their device."""
        if not (left.ndim == right.ndim == 2 and left.shape[1] == len(right) > 0):
            raise InputError(
                f"The factors have shapes {tuple(left.shape)} and {tuple(right.shape)}; "
                "give (out, r) and (r, in), with r from 1 up."
            )
        left, right = left.detach(), right.detach()
        for factor in (left, right):
            require_real_and_finite("A factor", factor)
        on_inputs = right.shape[1] <= len(left)
        order, coefficients = interpolate(right.T if on_inputs else left)
        pivots = order[: coefficients.shape[1]].to(left.device)
        if on_inputs:
            basis, index = precise(left) @ precise(right[:, pivots]), order
        else:
            basis, index = precise(left[pivots]) @ precise(right), inverse(order)
        return cls(basis.to(left.dtype), coefficients.to(left.dtype), index).to(left.device)

    @classmethod
    def from_cores(cls, cores: Sequence[Tensor], shape: tuple[int, int]) -> Self:
        return cls.from_factors(cores[0][0, : shape[0], 0], cores[1][:, 0, : shape[1], 0])

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        return cls(tensors["basis"], tensors["coefficients"], tensors["index"])

    def factors(self) -> tuple[Tensor, Tensor]:
        """(out, r) and (r, in), the identity included."""
        if self._pivots_are_inputs:
            return self.basis, with_identity(self.coefficients, inverse(self.index)).T
        return with_identity(self.coefficients, self.index), self.basis

    def cores(self) -> list[Tensor]:
        left, right = self.factors()
        return [left[None, :, None, :], right.contiguous()[:, None, :, None]]

    def matrix(self) -> Tensor:
        return torch.mm(*self.factors())

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        rows, coefficients = x.reshape(-1, self.shape[1]), self.coefficients
        if self._pivots_are_inputs:
            pivots, others = permuted([rows], self.index).tensor_split(self.bonds, 1)
            y = F.linear(torch.addmm(pivots, others, coefficients), self.basis, bias)
        else:
            pivots = F.linear(rows, self.basis)
            y = permuted([pivots, F.linear(pivots, coefficients)], self.index)
            if bias is not None:
                y = y + bias.to(y.dtype)
        return y.view(*x.shape[:-1], self.shape[0])

    def rows(self, ids: Tensor) -> Tensor:
        flat = ids.flatten()
        if self._pivots_are_inputs:
            pivots = F.embedding(flat, self.basis)
            others = F.linear(pivots, self.coefficients).to(pivots.dtype)  # autocast narrows it
            found = permuted([pivots, others], inverse(self.index))
        else:
            mixtures = with_identity(self.coefficients, self.index.index_select(0, flat))
            found = (mixtures @ self.basis).to(mixtures.dtype)
        return found.view(*ids.shape, self.shape[1])

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.bonds[0]}"
