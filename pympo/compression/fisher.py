"""What an error in a matrix costs, and the matrix of each rank that costs least.

To second order, an error E (out, in) raises the loss by ½ tr(Eᵀ G E C). This is the
Kronecker-factored approximation (K-FAC) of the Fisher information: C is the covariance of the
layer's inputs, and G that of the loss's gradients at its outputs. We call the trace the loss
increase.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from pympo.system.devices import in_float64


@dataclass(frozen=True)
class KroneckerFisher:
    inputs: Tensor | None
    """C (in, in), positive definite, or None for the identity."""
    outputs: Tensor
    """G (out, out), or its diagonal (out,)."""

    def loss_increase(self, error: Tensor) -> float:
        G = self.outputs.to(error.dtype).to(error.device)
        weighed = G @ error if G.ndim == 2 else G[:, None] * error
        return max(0.0, float((weighed * self._through_inputs(error)).sum()))

    def output_error(self, error: Tensor, matrix: Tensor) -> float:
        """‖E S‖ / ‖W S‖, where S Sᵀ = C."""
        return relative(*((self._through_inputs(each) * each).sum() for each in (error, matrix)))

    def _through_inputs(self, error: Tensor) -> Tensor:
        if self.inputs is None:
            return error
        return error @ self.inputs.to(error.dtype).to(error.device)


class WhitenedSVD:
    """The best approximations of W at every rank, from two matrices of its shorter side's size.

    With S Sᵀ = C and V the leading eigenvectors of Sᵀ (Wᵀ G W) S, the best is W S V · Vᵀ S⁻¹, and
    its loss increase is the sum of the other eigenvalues. So G itself is never needed: Wᵀ G W is
    the covariance of the gradients at the layer's inputs. A wide W is `transposed`, which exchanges
    the roles, and then W C Wᵀ, the covariance of its outputs, stands in for C.
    """

    def __init__(self, matrix: Tensor, metric: Tensor, gram: Tensor, transposed: bool) -> None:
        """`metric` is C and `gram` is Wᵀ G W, or if `transposed`, G and W C Wᵀ. Both in float64."""
        self._matrix, self._transposed = matrix.T if transposed else matrix, transposed
        self._root, self._gram = torch.linalg.cholesky(metric), gram
        values, vectors = torch.linalg.eigh(self._root.T @ gram @ self._root)
        self._vectors = vectors.flip(1)
        self.loss_increases: list[float] = [*values.clamp(min=0).cumsum(0).flip(0).tolist(), 0.0]
        """By rank, from 0."""

    @classmethod
    def of(cls, matrix: Tensor, fisher: KroneckerFisher) -> Self:
        W, C, G = in_float64(matrix), fisher.inputs, in_float64(fisher.outputs)
        if len(W) < W.shape[1] and (G.ndim == 2 or G.all()):
            gram = W @ W.T if C is None else W @ C @ W.T
            return cls(matrix, G if G.ndim == 2 else G.diag(), gram, transposed=True)
        gram = W.T @ (G @ W if G.ndim == 2 else G[:, None] * W)
        return cls(matrix, torch.eye(len(gram)).to(gram) if C is None else C, gram, False)

    def factors(self, rank: int) -> tuple[Tensor, Tensor]:
        """(out, rank) and (rank, in), in float64."""
        down, up = self._projection(rank)
        reduced = in_float64(self._matrix) @ down
        return (up.T, reduced.T) if self._transposed else (reduced, up)

    def right_factor(self, rank: int) -> Tensor:
        """The second of `factors`."""
        return self.factors(rank)[1] if self._transposed else self._projection(rank)[1]

    @property
    def input_scales(self) -> Tensor | None:
        """√diag C, where C is known."""
        return None if self._transposed else self._root.norm(dim=1)

    def output_error(self, rank: int) -> float:
        """As `KroneckerFisher.output_error`, for the approximation of this rank."""
        lost = torch.eye(len(self._root)).to(self._root) - torch.mm(*self._projection(rank))
        if self._transposed:
            return relative((self._gram @ lost * lost).sum(), self._gram.trace())
        W = in_float64(self._matrix)
        gram = W.T @ W
        return relative(*((gram @ each * each).sum() for each in (lost @ self._root, self._root)))

    def _projection(self, rank: int) -> tuple[Tensor, Tensor]:
        """S V and Vᵀ S⁻¹."""
        kept = self._vectors[:, :rank]
        return self._root @ kept, torch.linalg.solve_triangular(self._root.T, kept, upper=True).T


def relative(squared_error: Tensor, squared_size: Tensor) -> float:
    return (max(0.0, float(squared_error)) / (float(squared_size) or 1.0)) ** 0.5
