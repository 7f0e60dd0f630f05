"""What calibration learns about one weight."""

import torch
from torch import Tensor

from pympo.compression.targets import Target
from pympo.errors import InputError


class Statistics:
    """Running moments of the inputs x (in,) and of the loss's gradients g (out,) at the outputs."""

    def __init__(self, target: Target) -> None:
        weight = target.matrix()
        self._name = target.name
        self.rows = 0
        self.mean = weight.new_zeros(weight.shape[1])
        self._scatter = weight.new_zeros(weight.shape[1], weight.shape[1])
        self.sensitivity = weight.new_zeros(weight.shape[0])
        """Σ g² over the rows."""
        self.corrects_bias = len(target.layers) == 1 and target.layers[0].bias is not None
        """Whether the bias takes the mean of the error, leaving the weight to fit the rest."""

    def add_inputs(self, x: Tensor) -> None:
        """Chan's update, which stays accurate when the mean is large."""
        x = x.reshape(-1, len(self.mean)).to(self.mean.dtype)
        if not x.isfinite().all():
            raise InputError(f"The calibration data give {self._name} inputs that are not finite.")
        if count := len(x):
            shift, centred = x.mean(0) - self.mean, x - x.mean(0)
            self._scatter.addmm_(centred.T, centred)
            self._scatter.addr_(shift, shift, alpha=self.rows * count / (self.rows + count))
            self.rows += count
            self.mean += shift * (count / self.rows)

    def add_output_gradients(self, g: Tensor) -> None:
        self.sensitivity += g.reshape(-1, g.shape[-1]).to(self.mean.dtype).square().sum(0)

    def metric(self) -> Tensor:
        """C (in, in), such that a change E to the weight gives outputs the error tr(E C Eᵀ).

        A ridge makes it positive definite. It grows as the rows get fewer, so that directions which
        the data happened to miss keep their weights.
        """
        metric = self._scatter / self.rows
        if not self.corrects_bias:
            metric.addr_(self.mean, self.mean)
        diagonal = metric.diagonal()
        typical = diagonal[diagonal > 0].median() if diagonal.any() else torch.ones(()).to(diagonal)
        diagonal += (1e-4 + len(diagonal) / (4 * self.rows)) * diagonal.clamp(min=typical)
        return metric
