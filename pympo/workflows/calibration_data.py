"""What a model is calibrated and healed on: the user's data, or text that it samples itself."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, cycle, islice
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pympo.compression.sampling import cache_keyword, sample_windows
from pympo.errors import InputError
from pympo.gpt.sampling import sample
from pympo.integrations.huggingface import quietly
from pympo.system.devices import Workers
from pympo.system.modes import without_dropout
from pympo.system.products import fast_products
from pympo.system.progress import showing
from pympo.tasks import CausalModel, CharacterModel, Task
from pympo.tasks.base import HuggingFaceModel
from pympo.training.batches import Batch, count_rows, in_passes, tensors_in

CALIBRATION_TOKENS = 16_384
TOKENS_PER_STEP = 1_024
_LONGEST_WINDOW = 2_048  # unless positions are learned; rotary ones have no vectors to lose
_STEPS_PER_SAMPLING = 16


def can_sample(model: Task) -> bool:
    if isinstance(model, CausalModel):
        return cache_keyword(model.network) is not None
    return isinstance(model, CharacterModel)


def window_length(model: Task) -> int:
    """Every position that has a learned vector, since compression cuts away what it never sees."""
    positions = model.positions or _LONGEST_WINDOW
    tables = (each for each in model.network.modules() if hasattr(each, "num_embeddings"))
    words = model.network.get_input_embeddings() if isinstance(model, HuggingFaceModel) else None
    is_learned = any(0 <= t.num_embeddings - positions <= 2 for t in tables if t is not words)
    is_short = isinstance(model, CharacterModel) or positions <= _LONGEST_WINDOW
    return positions if is_learned or is_short else _LONGEST_WINDOW


def own_text(model: Task, tokens: int, seed: int, length: int | None = None) -> Tensor:
    """Windows (count, length) that the model writes, with about `tokens` in all."""
    length = length or window_length(model)
    with without_dropout(model.network), fast_products():
        if isinstance(model, CausalModel):
            with quietly():
                return sample_windows(model.network, tokens, length, seed)
        opening, rows = [max(0, model.network.alphabet.characters.find("\n"))], tokens // length
        seeds = range(seed * 2**16, seed * 2**16 + max(1, rows))
        return torch.tensor([list(sample(model.network, opening, length, seed=s)) for s in seeds])


def in_steps(batches: Iterable[Batch]) -> list[Batch]:
    """Batches of tokens, cut to about `TOKENS_PER_STEP` each."""
    lengths = ((batch, next(tensors_in(batch)).shape[-1]) for batch in batches)
    return [part for batch, n in lengths for part in in_passes(batch, TOKENS_PER_STEP // n)]


def sampled_lessons(teacher: Task, workers: Workers, start: int) -> Iterator[list[Batch]]:
    """The passes of each step from `start` on. Each worker samples only what it will compute."""
    length = window_length(teacher)
    rows = max(1, TOKENS_PER_STEP // length)
    for chunk in count(start // _STEPS_PER_SAMPLING):
        seed = 2 + chunk * workers.count + workers.rank  # calibration and scoring have 0 and 1
        with showing(False):
            text = own_text(teacher, _STEPS_PER_SAMPLING * rows * length, seed)
        for batch in text.split(rows)[max(0, start - chunk * _STEPS_PER_SAMPLING) :]:
            yield [batch] * workers.count


def shuffled_lessons(
    batches: Sequence[Batch], workers: Workers, start: int
) -> Iterator[list[Batch]]:
    """The passes of each step from `start` on: a batch for each worker, or several if tiny."""
    tokens = fmean(next(tensors_in(batch)).numel() for batch in batches)
    passes = workers.count * max(1, int(TOKENS_PER_STEP / (2 * tokens)))
    stream = islice(endless(batches), start * passes, None)
    while True:
        yield list(islice(stream, passes))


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
