"""Running means and covariances."""

import torch
from torch import Tensor

from pympo.system.devices import in_float64


class Moments:
    """Of weighted rows (…, size). Unless `full`, only the covariance's diagonal is kept."""

    def __init__(self, size: int, like: Tensor, full: bool = True) -> None:
        self.total = self._squares = 0.0
        self.mean = like.new_zeros(size)
        self._scatter = like.new_zeros((size, size) if full else size)

    @property
    def rows(self) -> float:
        """How many rows of equal weight would tell as much: (Σ w)² / Σ w²."""
        return self.total**2 / self._squares if self.total else 0.0

    def add(self, x: Tensor, weights: Tensor | None = None) -> None:
        """Chan's update, which stays accurate when the mean is large."""
        x = x.reshape(-1, len(self.mean)).to(self.mean.dtype)
        w = x.new_ones(len(x)) if weights is None else weights.flatten().to(x.dtype)
        count, concentration, kept = float(len(x)), 1 / max(1, len(x)), len(x)
        if weights is not None:  # the one wait for the device
            sums = w.sum(), (w / w.sum()).square().sum(), w.count_nonzero()
            count, concentration, kept = torch.stack(sums).tolist()
        if not count:
            return
        if kept < len(x):
            rows = (w == 0).byte().argsort(stable=True)[: int(kept)]
            x, w = x[rows], w[rows]
        mean = (w / count) @ x
        shift, centred = mean - self.mean, (x - mean).mul_(w.sqrt()[:, None])
        pairs = self.total * count / (self.total + count)
        if self._scatter.ndim == 2:
            self._scatter.addmm_(centred.T, centred).addr_(shift, shift, alpha=pairs)
        else:
            self._scatter += centred.square_().sum(0) + pairs * shift.square()
        self.total += count
        self._squares += count**2 * concentration
        self.mean += shift * (count / self.total)

    def second(self, centred: bool = False) -> Tensor:
        """The mean of x xᵀ, about zero or about the mean, in float64."""
        second, mean = in_float64(self._scatter) / (self.total or 1), in_float64(self.mean)
        if centred:
            return second
        return second + (mean.outer(mean) if second.ndim == 2 else mean.square())

    def ridge(self, centred: bool = False) -> Tensor:
        """A positive diagonal to add to `second`.

        It grows as the rows get fewer, so that directions which the data happened to miss keep
        their weights.
        """
        second = self.second(centred)
        diagonal = second.diagonal() if second.ndim == 2 else second
        typical = diagonal[diagonal > 0].median() if diagonal.any() else torch.ones(()).to(diagonal)
        return (1e-4 + len(diagonal) / (4 * max(1, self.rows))) * diagonal.clamp(min=typical)

    def regularised(self, centred: bool = False) -> Tensor:
        """`second` with its ridge, which is positive definite."""
        second, ridge = self.second(centred), self.ridge(centred)
        return second + (ridge.diag() if second.ndim == 2 else ridge)
