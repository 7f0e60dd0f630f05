"""What calibration learns about the weight of linear layers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pympo.compression.harm import Metric, Spectrum
from pympo.compression.moments import Moments
from pympo.nn.weights import Weight
from pympo.system.devices import in_float64


class Part(NamedTuple):
    """A matrix that gets a form of its own: a whole weight, or one band of a table."""

    matrix: Tensor
    spectrum: Spectrum
    metric: Metric | None
    """Only where the statistics are whole."""
    rows: Tensor | None = None
    """A band's, in the table."""


class LayerStatistics:
    """The moments of a weight's inputs x, and of the loss's gradients g at its outputs y.

    Unless they are `whole`, covariances are kept on the weight's shorter side alone, which is all
    that low rank needs. With `by_gradient` a row counts as ‖g‖, since errors at some positions
    matter far more than at others; otherwise all rows count alike, but for those with no gradient.
    """

    def __init__(self, weight: Weight, whole: bool, by_gradient: bool) -> None:
        self.weight, self.whole, self._by_gradient = weight, whole, by_gradient
        (out, into), like = weight.shape, weight.matrix()
        self._is_wide = out < into
        self.inputs = Moments(into, like, full=whole or not self._is_wide)
        self._gradients = Moments(out, like, full=by_gradient and (whole or self._is_wide))
        self._carried = Moments(min(out, into), like, full=not whole)  # y if wide, or else Wᵀ g
        self.corrects_bias = len(weight.layers) == 1 and weight.linears[0].bias is not None
        """Whether the bias takes the mean of the error, leaving the weight to fit the rest."""

    @property
    def is_reached(self) -> bool:
        return self.inputs.total > 0

    @property
    def at_inputs(self) -> Callable[[Tensor], None] | None:
        """What to call with the gradient at a layer's inputs, if that is needed."""
        return None if self.whole or self._is_wide else self._carried.add

    def observe(self, layer: Any, x: Tensor, y: Tensor) -> Callable[[Tensor | None], None]:
        """Keep what one call showed, and return what to call with its gradient."""
        product = None
        if self._is_wide and not self.whole:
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

    @cached_property
    def metric(self) -> Metric:
        """Of whole statistics. Without gradients, every output counts alike."""
        C, g = self.inputs.regularised(self.corrects_bias), self._gradients
        G = g.total * g.regularised() if self._by_gradient else torch.ones(len(g.mean)).to(C)
        return Metric(C, G)

    @cached_property
    def parts(self) -> list[Part]:
        matrix, g, centred = self.weight.matrix(), self._gradients, self.corrects_bias
        if self.whole:
            return [Part(matrix, Spectrum.of(matrix, self.metric), self.metric)]
        W = in_float64(matrix)
        if self._is_wide:
            metric = g.total * g.regularised()
            gram = self._carried.second(centred) + W * self.inputs.ridge(centred) @ W.T
        else:
            metric = self.inputs.regularised(centred)
            gram = self._carried.total * self._carried.second() + g.total * W.T * g.ridge() @ W
        return [Part(matrix, Spectrum(matrix, metric, gram, self._is_wide), None)]
