"""Rounding with error feedback: GPTQ (Frantar et al. 2022), in the LDL form of QuIP.

Columns are rounded one after another, and each takes up the errors of those before it as far as its
inputs are correlated with theirs. An error in column j then counts only with the variance that the
later columns cannot explain, which is the j-th pivot of C's Cholesky factorisation.
"""

import torch
from torch import Tensor

from pympo.compression.size import Prices
from pympo.nn.formats import Quantised

_GROUPS = (128, 64, 32, 16)  # the sizes that onnxruntime has kernels for, the fastest first
_AT_ONCE = 64  # columns, whose errors reach the others in one product
_ROWS_AT_ONCE = 16_384


def group_for(columns: int) -> int:
    """The largest group that pads a row by at most a sixteenth."""
    return next((g for g in _GROUPS if -columns % g <= columns / 16), _GROUPS[-1])


def rounded_bytes(
    prices: Prices, shape: tuple[int, int], bits: int, row_scales: bool = True, group: int = 0
) -> int:
    numbers = Quantised.size(shape, bits, group or group_for(shape[1]), prices.scale * row_scales)
    return 4 * prices.entry + numbers


class ErrorFeedback:
    """For inputs of covariance C (in, in). With None, rounding is to the nearest level."""

    def __init__(self, C: Tensor | None, like: Tensor, group: int = 0) -> None:
        """`like` is a matrix (…, in) on the device to work on. `group` overrides `group_for`."""
        self._group = group or group_for(like.shape[1])
        self._order: Tensor | None = None
        self.pivots = like.new_ones(like.shape[1], dtype=torch.float32)
        """(in,): what a squared error counts in each column, up to `scale`."""
        self.scale = 1.0
        if C is not None:
            self.scale = float(C.diagonal().mean())
            rising = C.diagonal().argsort(stable=True)  # the largest inputs are rounded first
            root = torch.linalg.cholesky(C[rising][:, rising] / self.scale).flip(0, 1)
            self._order = rising.flip(0).to(like.device)
            self._feedback = (root / root.diagonal()).to(self.pivots.dtype).to(like.device)
            self.pivots[self._order] = root.diagonal().square().float().to(like.device)

    def nearest(
        self, matrix: Tensor, bits: int, row_scales: bool = True, in_int8: bool = False
    ) -> Quantised:
        """The grid for this matrix, with every entry at its nearest level."""
        group = self._group
        return Quantised.from_matrix(
            matrix, bits, group, row_scales=row_scales, importance=self.pivots, in_int8=in_int8
        )

    def round(
        self, matrix: Tensor, bits: int, row_scales: bool = True, in_int8: bool = False
    ) -> Quantised:
        matrix = matrix.float().to(self.pivots.device)
        result = self.nearest(matrix, bits, row_scales, in_int8)
        if self._order is not None:
            parts = zip(*(t.split(_ROWS_AT_ONCE) for t in (matrix, result.spacing())), strict=True)
            result.store(torch.cat([self._levels(result, *part) for part in parts]))
        return result

    def _levels(self, grid: Quantised, matrix: Tensor, spacing: Tensor) -> Tensor:
        """code − zero. The loop works on the codes themselves, so a column takes five launches."""
        W, spacing = (each.T[self._order].contiguous() for each in (matrix, spacing))
        codes, errors, U = torch.empty_like(W), torch.empty_like(W), self._feedback
        zero, top = W.new_full((), grid.zero_point), 2**grid.bits - 1
        shifted = torch.addcmul(W, zero, spacing)
        for start in range(0, len(W), _AT_ONCE):
            stop = min(start + _AT_ONCE, len(W))
            targets = torch.addmm(W[start:stop], U[:start, start:stop].T, errors[:start])
            for j in range(start, stop):
                target = targets[j - start].addmv_(errors[start:j].T, U[start:j, j])
                code = torch.addcdiv(zero, target, spacing[j], out=codes[j]).round_().clamp_(0, top)
                torch.addcmul(shifted[j], code, spacing[j], value=-1, out=errors[j])
        errors[self._order] = codes.sub_(zero)
        return errors.T
