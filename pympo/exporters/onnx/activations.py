"""The ways to round the input of a product to 8 bits, and choosing one for each weight."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.nn.formats import Quantised
from pympo.nn.formats.quantised import in_groups

Run = Callable[[], Mapping[str, Tensor]]
_MARGIN = 1.05  # around the values that were seen
_BLOCK = 128
_PRODUCTS_FOR_A_NUMBER = 54  # that MatMulNBits loses, in the time of a pass over one number


class Activations(Enum):
    """The fastest come first. No scale depends on another token, and so none on another text."""

    MIXED = "mixed"
    """Each weight's input has a fixed range or one of the next two ways, as a `Plan` says."""
    PER_TOKEN = "per token"
    """A weight that does not fit in int8 still takes `PER_BLOCK`."""
    PER_BLOCK = "per block"
    """With a scale for each block of a token's features."""
    TWO_PARTS = "in two parts"
    """What `PER_BLOCK` loses is rounded and multiplied too, which gives about 15 bits."""
    EXACT = "exact"
    """Not rounded. This only proves a graph, since onnxruntime has no kernel for it at 8 bits."""


Plan = dict[Quantised, tuple[float, float] | Activations]
"""For each weight, the fixed range that its input is rounded in, or else another way."""


def plans(network: nn.Module, runs: Sequence[Run], errors: Iterable[float]) -> Iterator[Plan]:
    """For each of these falling errors, the fastest plan that should move the outputs by no more.

    Every input starts with a fixed range. Then the step to a finer way that removes the most noise
    for its time is taken, again and again. The products of one input take their steps together.
    """
    ranges, noises = _measure(network, runs)
    noise, work = (defaultdict[tuple[float, float], Any](float) for _ in range(2))
    for form, own in ranges.items():
        (out, into), noise[own] = form.shape, noise[own] + noises[form]
        work[own] += torch.tensor([0, into + 2 * out, out * into / _PRODUCTS_FOR_A_NUMBER])

    def worth(step: tuple[tuple[float, float], int]) -> float:
        own, way = step
        return float((noise[own][way - 1] - noise[own][way]) / work[own][way])

    steps = sorted(product(noise, (1, 2)), key=worth)
    ways = {own: int(own[0] == own[1]) for own in noise}  # an empty range has no steps
    for error in errors:
        while steps and sum(noise[own][way] for own, way in ways.items()) > error**2:
            own, way = steps.pop()
            ways[own] = max(ways[own], way)
        finer = Activations.PER_TOKEN, Activations.PER_BLOCK
        yield {form: (own, *finer)[ways[own]] for form, own in ranges.items()}


def _measure(
    network: nn.Module, runs: Sequence[Run]
) -> tuple[dict[Quantised, tuple[float, float]], dict[Quantised, Tensor]]:
    """Each input's range, and the relative squared error of rounding in it, by tokens or by blocks.

    Rounding x to steps of s adds noise of variance s²/12, and so s²/12 · ‖∂y/∂x‖² to the squared
    error of an output y. The gradient of a random projection of y estimates that norm.
    """
    ranges: dict[Quantised, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    noises: dict[Quantised, Tensor] = defaultdict(lambda: torch.zeros(3))
    generator, signal = torch.Generator().manual_seed(0), 0.0
    for run in runs:
        with torch.enable_grad(), _inputs_of(network) as calls:
            y = list(run().values())[-1]
            projection = (y * torch.randn(y.shape, generator=generator)).sum()
        signal += float(y.detach().square().sum())
        if not (calls and projection.requires_grad):  # no rounded weight reaches the output
            break
        gradients = torch.autograd.grad(projection, [x for _, x in calls], materialize_grads=True)
        for (form, x), gradient in zip(calls, gradients, strict=True):
            low, high = (_MARGIN * float(each) for each in x.detach().aminmax())
            ranges[form] = min(ranges[form][0], low), max(ranges[form][1], high)
            steps = in_groups(x.detach().flatten(0, -2).abs(), _BLOCK).amax(2) / 127
            gains = in_groups(gradient.flatten(0, -2).square(), _BLOCK).sum(2) / 12
            by_token = steps.amax(1, keepdim=True) / (2 if low > -0.2 else 1)  # if one-sided
            noises[form] += torch.stack([(gains * s**2).sum() for s in (1, by_token, steps)])
    for form, (low, high) in ranges.items():
        noises[form][0] *= ((high - low) / 255) ** 2
    return ranges, {form: each / (signal or 1) for form, each in noises.items()}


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
