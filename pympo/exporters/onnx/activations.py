"""The ways to round the input of a product to 8 bits, and the fixed ranges of the fastest."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum
from itertools import accumulate

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.nn.formats import Quantised

Ranges = dict[Quantised, tuple[float, float]]
"""For some weights, the lowest and the highest value that their inputs are rounded to."""
Run = Callable[[], Mapping[str, Tensor]]
_MARGIN = 1.05  # around the values that were seen


class Activations(Enum):
    """The fastest come first. No scale depends on another token, and so none on another text."""

    FIXED = "in fixed ranges"
    """A weight without one of the `Ranges` takes `PER_TOKEN`."""
    PER_TOKEN = "per token"
    """A weight that does not fit in int8 still takes `PER_BLOCK`."""
    PER_BLOCK = "per block"
    """With a scale for each block of a token's features."""
    TWO_PARTS = "in two parts"
    """What `PER_BLOCK` loses is rounded and multiplied too, which gives about 15 bits."""
    EXACT = "exact"
    """Not rounded. This only proves a graph, since onnxruntime has no kernel for it at 8 bits."""


def fixed_ranges(
    network: nn.Module, runs: Sequence[Run], errors: Iterable[float]
) -> Iterator[Ranges]:
    """For each relative error, as many as can be fixed before these runs' outputs move by it.

    Rounding x to steps of s adds noise of variance s²/12, and so s²/12 · ‖∂y/∂x‖² to the squared
    error of an output y. The gradient of a random projection of y estimates that norm.
    """
    lows, highs, gains = (defaultdict[Quantised, float](float) for _ in range(3))
    generator = torch.Generator().manual_seed(0)
    for run in runs:
        with torch.enable_grad(), _inputs_of(network) as calls:
            y = list(run().values())[-1]
            projection = (y * torch.randn(y.shape, generator=generator)).sum() / y.detach().norm()
        gradients = torch.autograd.grad(projection, [x for _, x in calls], materialize_grads=True)
        for (form, x), gradient in zip(calls, gradients, strict=True):
            low, high = (_MARGIN * float(each) for each in x.detach().aminmax())
            lows[form], highs[form] = min(lows[form], low), max(highs[form], high)
            gains[form] += float(gradient.square().sum()) / len(runs)
    ranges = {form: (lows[form], highs[form]) for form in gains if lows[form] < highs[form]}
    noise, work = (defaultdict[tuple[float, float], float](float) for _ in range(2))
    for form, (low, high) in ranges.items():  # the products of one x have one range
        noise[low, high] += gains[form] * ((high - low) / 255) ** 2 / 12
        work[low, high] += form.shape[1] + 2 * form.shape[0]  # that scales for each token add
    quietest = sorted(noise, key=lambda each: noise[each] / work[each])
    totals = dict(zip(quietest, accumulate(map(noise.__getitem__, quietest)), strict=True))
    for error in errors:
        yield {form: each for form, each in ranges.items() if totals[each] <= error**2}


@contextmanager
def _inputs_of(network: nn.Module) -> Iterator[list[tuple[Quantised, Tensor]]]:
    """Record each product with a rounded weight, in the network or in a copy made meanwhile."""
    calls = []

    def recording(form: Quantised) -> Callable[..., Tensor]:
        def multiply(x: Tensor, bias: Tensor | None = None) -> Tensor:
            calls.append((form, own := x.view_as(x).requires_grad_()))
            return F.linear(own, form.matrix().detach().to(x), bias)

        return multiply

    forms = [each for each in network.modules() if isinstance(each, Quantised)]
    try:
        for form in forms:
            vars(form)["multiply"] = recording(form)
        yield calls
    finally:
        for form in forms:
            del vars(form)["multiply"]
