"""Fitting cores to one weight."""

from functools import cached_property

import torch
from torch import Tensor

from pympo.compression.statistics import Statistics
from pympo.compression.targets import Target
from pympo.mpo.als import affordable_sweeps, als
from pympo.mpo.contraction import to_matrix
from pympo.mpo.decompose import tt_svd
from pympo.mpo.layout import Chi, Layout
from pympo.mpo.truncation import thin_svd


def low_rank_layout(out_features: int, in_features: int) -> Layout:
    """W = U V is the MPO with the modes (out, 1) × (1, in)."""
    return Layout(out_features, in_features, (out_features, 1), (1, in_features))


class Fitter:
    """Approximates W (out, in) under the metric C of its inputs, or the Frobenius norm without."""

    def __init__(self, target: Target, statistics: Statistics | None) -> None:
        self.weight = target.matrix()
        self.shape = self.weight.shape[0], self.weight.shape[1]
        self.metric = None if statistics is None else statistics.metric()

    def fit(
        self, layout: Layout, chi: Chi | None, sweeps: int, tol: float | None = None
    ) -> list[Tensor]:
        """TT-SVD and then ALS. Low rank needs no sweeps: its optimum is the whitened SVD."""
        if layout == low_rank_layout(*self.shape) and chi is not None and tol is None:
            basis = self.whitened_svd[0][:, : layout.clamp(chi)[0]]
            return [basis[None, :, None, :], (basis.T @ self.weight)[:, None, :, None]]
        cores = tt_svd(self.weight, layout.out_modes, layout.in_modes, chi, tol)
        if not sweeps or layout.parameters([c.shape[0] for c in cores[1:]]) >= self.weight.numel():
            return cores
        return als(self.weight, cores, self.metric, min(sweeps, affordable_sweeps(layout)))[0]

    @cached_property
    def whitened_svd(self) -> tuple[Tensor, Tensor]:
        """U and σ of W S, where S Sᵀ = C. The best matrix of rank r is Uᵣ Uᵣᵀ W."""
        whitened = self.weight.double()
        if self.metric is not None:
            whitened = whitened @ torch.linalg.cholesky(self.metric.double())
        u, sigma, _ = thin_svd(whitened.to(self.weight.dtype))
        return u, sigma

    def residual(self, cores: list[Tensor]) -> Tensor:
        return self.weight - to_matrix([core.to(self.weight) for core in cores], self.shape)

    def row_errors(self, residual: Tensor) -> Tensor:
        """diag(E C Eᵀ), the mean squared error of each output."""
        weighted = residual if self.metric is None else residual @ self.metric
        return (weighted * residual).sum(1).clamp(min=0)
