"""From batches to the endless, resumable stream of steps that healing takes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, cycle, islice
from statistics import fmean
from typing import Any

import numpy as np
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.system.devices import Workers
from pympo.system.progress import showing
from pympo.training.batches import Batch, count_rows, in_passes, tensors_in
from pympo.training.fit import BatchStream
from pympo.training.objectives import Objective
from pympo.training.recipes import Recipe

TOKENS_PER_STEP = 1_024
_STEPS_PER_SAMPLING = 16


@dataclass(frozen=True)
class HealingPlan:
    """What the healer trains on, and what it checks its result on."""

    batches: BatchStream
    held_out: list[Batch]
    """Batches that are never trained on. There are none if the data are too few to spare any."""
    wrap: Callable[[nn.Module], nn.Module] | None = None
    """`Task.wrap`, if the batches are inputs for it."""
    recipe: Recipe | None = None
    """If given, batches are (inputs, targets), and the student learns their next tokens too."""
    bond_batches: Callable[[int], list[Batch]] | None = None
    """Maps a step to the batches that score the bonds before it; by default the step's own."""


@dataclass(frozen=True)
class FinetuningPlan:
    """The training split with its right answers. A step depends only on a seed and its number."""

    batches: BatchStream
    objective: Objective
    request: dict[str, Any]
    """All that decides the batches, for a checkpoint to know them by."""


def in_steps(batches: Iterable[Batch]) -> list[Batch]:
    """Batches of tokens, cut to about `TOKENS_PER_STEP` each."""
    lengths = ((batch, next(tensors_in(batch)).shape[-1]) for batch in batches)
    return [part for batch, n in lengths for part in in_passes(batch, TOKENS_PER_STEP // n)]


def sampled_stream(
    sample: Callable[[int, int], Tensor], length: int, workers: Workers
) -> BatchStream:
    """`sample(tokens, seed)` gives windows (count, length). Each worker samples only its own."""
    rows = max(1, TOKENS_PER_STEP // length)

    def stream(start: int) -> Iterator[list[Batch]]:
        for chunk in count(start // _STEPS_PER_SAMPLING):
            seed = 2 + chunk * workers.count + workers.rank  # calibration and scoring have 0 and 1
            with showing(False):
                text = sample(_STEPS_PER_SAMPLING * rows * length, seed)
            for batch in text.split(rows)[max(0, start - chunk * _STEPS_PER_SAMPLING) :]:
                yield [batch] * workers.count

    return stream


def shuffled_stream(batches: Sequence[Batch], workers: Workers) -> BatchStream:
    """Each step has a batch for each worker, or several if the batches are tiny."""
    tokens = fmean(next(tensors_in(batch)).numel() for batch in batches)
    passes = workers.count * max(1, int(TOKENS_PER_STEP / (2 * tokens)))

    def stream(start: int) -> Iterator[list[Batch]]:
        remaining = islice(endless(batches), start * passes, None)
        while True:
            yield list(islice(remaining, passes))

    return stream


def endless(batches: Iterable[Any]) -> Iterator[Any]:
    """Again and again. A list is shuffled for each round, and a loader is asked anew."""
    if isinstance(batches, Iterator):
        yield from cycle(batches)
    for epoch in count():
        order: Iterable[Any] = batches
        if isinstance(batches, Sequence):
            order = (batches[k] for k in np.random.default_rng(epoch).permutation(len(batches)))
        is_empty = True
        for batch in order:
            is_empty = False
            yield batch
        if is_empty:
            raise InputError("There are no batches to heal on; give at least one.")


def shared_out(batch: Batch, workers: Workers) -> list[Batch]:
    return [batch] if workers.count == 1 else in_passes(batch, count_rows(batch), workers.count)
