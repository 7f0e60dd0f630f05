"""What calibration learns about the weight of linear layers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pympo.compression.blocks import Block
from pympo.compression.fisher import KroneckerFisher, WhitenedSVD
from pympo.compression.moments import Moments
from pympo.nn.weights import Weight
from pympo.system.devices import in_float64


class LayerStatistics:
    """The moments of a weight's inputs x, and of the loss's gradients g at its outputs y.

    Without `full_covariance`, covariances are kept on the weight's shorter side alone, which is all
    that low rank needs. With `by_gradient` a position counts as ‖g‖, since errors at some matter
    far more than at others. Otherwise all positions count alike, except those with no gradient.
    """

    def __init__(self, weight: Weight, full_covariance: bool, by_gradient: bool) -> None:
        self.weight, self.full_covariance, self._by_gradient = weight, full_covariance, by_gradient
        (out, into), like = weight.shape, weight.matrix()
        self._is_wide, self.positions = out < into, 0
        self.inputs = Moments(into, like, full=full_covariance or not self._is_wide)
        self._gradients = Moments(out, like, by_gradient and (full_covariance or self._is_wide))
        # A wide layer carries its inputs over to y = W x, and a tall one its gradients to Wᵀ g.
        self._carried = Moments(min(out, into), like, full=not full_covariance)
        self.corrects_bias = len(weight.layers) == 1 and weight.layers[0].bias is not None
        """Whether the bias takes the mean of the error, leaving the weight to fit the rest."""

    @property
    def is_reached(self) -> bool:
        return self.inputs.total > 0

    @property
    def at_inputs(self) -> Callable[[Tensor], None] | None:
        """What to call with the gradient at a layer's inputs, if that is needed."""
        return None if self.full_covariance or self._is_wide else self._carried.add

    def observe(self, layer: Any, x: Tensor, y: Tensor) -> Callable[[Tensor | None], None]:
        """Keep what one call showed, and return what to call with its gradient."""
        self.positions += x.numel() // x.shape[-1]
        product = None
        if self._is_wide and not self.full_covariance:
            product = y.clone() if layer.bias is None else y - layer.bias

        def add(g: Tensor | None) -> None:
            weights = None
            if g is not None:
                norms = g.to(self.inputs.mean.dtype).norm(dim=-1)
                weights = norms if self._by_gradient else norms > 0
                self._gradients.add(g, norms > 0)
            self.inputs.add(x, weights)
            if product is not None:
                self._carried.add(product, weights)

        return add

    def fisher(self) -> KroneckerFisher:
        """G may be its diagonal alone. Without gradients, every output counts alike."""
        C, g = self.inputs.regularised(self.corrects_bias), self._gradients
        G = g.total * g.regularised() if self._by_gradient else torch.ones(len(g.mean)).to(C)
        return KroneckerFisher(C, G)

    def blocks(self) -> list[Block]:
        """The weight as one block. It is not kept, since it takes far more memory than the sums."""
        matrix = self.weight.matrix()
        if self.full_covariance:
            return [Block(matrix, self.fisher(), dtype=self.weight.dtype)]
        fisher = None if self._is_wide else self.fisher()
        return [Block(matrix, fisher, self._svd_of_short_side, dtype=self.weight.dtype)]

    def _svd_of_short_side(self) -> WhitenedSVD:
        matrix, g, centred = self.weight.matrix(), self._gradients, self.corrects_bias
        W = in_float64(matrix)
        if self._is_wide:
            metric = g.total * g.regularised()
            gram = self._carried.second(centred) + W * self.inputs.ridge(centred) @ W.T
        else:
            metric = self.inputs.regularised(centred)
            gram = self._carried.total * self._carried.second() + g.total * W.T * g.ridge() @ W
        return WhitenedSVD(matrix, metric, gram, self._is_wide)
