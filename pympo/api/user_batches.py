"""A caller's batches, split into those that healing trains on and those that check its result."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from operator import length_hint
from typing import Any

import torch
from torch import nn

from pympo.errors import InputError
from pympo.nn.discovery import digest_of
from pympo.system.devices import Workers
from pympo.system.modes import seeded, without_dropout
from pympo.tasks.streams import HealingPlan, endless, shared_out
from pympo.training.batches import Batch, call, count_rows, map_tensors, tensors_in, to_device
from pympo.training.inputs import as_iterable, blaming_the_batch, prepared
from pympo.training.precision import exact_inference

_FEW = 8  # with fewer batches than this, a whole one is too much to spare
_MOST_HELD_OUT = 4
_FEWEST_ROWS = 32  # of a batch that is split; a check on one or two rows would be noise


class UserBatches:
    """A list, a loader that can be read again, or an iterator that can be read once."""

    def __init__(self, batches: Any, teacher: nn.Module) -> None:
        self._teacher, source = teacher, as_iterable(batches)
        self._count = length_hint(source)
        self._head = self._peek(source)
        if not self._head:
            raise InputError("There are no batches to heal on; give at least one.")
        self._source = chain(self._head, source) if isinstance(source, Iterator) else source

    def digest(self) -> tuple[str, bool]:
        """A hash of a list, or of a loader's first batches; and whether every reading gives it."""
        if isinstance(self._source, Sequence):
            return self._hash(self._source), True
        digest = self._hash(self._head)
        can_repeat = not isinstance(self._source, Iterator)
        return digest, can_repeat and digest == self._hash(self._peek(self._source))

    def plan(self, workers: Workers, may_split: bool) -> HealingPlan:
        """Hold out up to a tenth of the batches, or if they are few the last eighth of each.

        A list gives batches from all over it, and a loader its first ones, in every round.
        """
        source, head = self._source, [self._prepared(batch) for batch in self._head]
        count = max(1, min(_MOST_HELD_OUT, self._count // 10)) if len(head) > 1 else 0
        splits = may_split and len(head) < _FEW and all(map(self._can_split, head))
        if splits:
            held_out = [_split(batch)[1] for batch in head]
        elif isinstance(source, Sequence):
            places = {(2 * k + 1) * len(source) // (2 * count) for k in range(count)}
            held_out = [self._prepared(source[k]) for k in sorted(places)]
            source = [batch for k, batch in enumerate(source) if k not in places]
        else:
            held_out = head[:count]
            is_once = isinstance(source, Iterator)
            source = islice(source, count, None) if is_once else _Skipping(source, count)

        def stream(done: int) -> Iterator[list[Batch]]:
            for batch in map(self._prepared, islice(endless(source), done, None)):
                yield shared_out(_split(batch)[0] if splits else batch, workers)

        return HealingPlan(stream, held_out)

    def _prepared(self, batch: Any) -> Batch:
        return prepared(batch, self._teacher)

    def _peek(self, source: Iterable[Any]) -> list[Any]:
        if isinstance(source, Iterator):
            return list(islice(source, _FEW))
        with seeded(torch.device("cpu"), [0]):  # so a loader that shuffles gives the same ones
            return list(islice(source, _FEW))

    def _hash(self, batches: Iterable[Any]) -> str:
        tensors = (list(tensors_in(each)) or tensors_in(self._prepared(each)) for each in batches)
        return digest_of(chain.from_iterable(tensors))

    def _can_split(self, batch: Batch) -> bool:
        """Whether its tensors agree on the rows, and the model takes some of them alone."""
        rows, teacher = count_rows(batch), self._teacher
        if rows < _FEWEST_ROWS or any(len(t) != rows for t in tensors_in(batch) if t.ndim):
            return False
        device = next(teacher.parameters(), torch.empty(0)).device
        try:
            with without_dropout(teacher), exact_inference(teacher), blaming_the_batch(teacher):
                call(teacher, to_device(_split(batch)[1], device))
        except InputError:
            return False
        return True


@dataclass
class _Skipping:
    loader: Iterable[Any]
    count: int

    def __iter__(self) -> Iterator[Any]:
        return islice(self.loader, self.count, None)


def _split(batch: Batch) -> tuple[Batch, Batch]:
    cut = count_rows(batch) - count_rows(batch) // _FEW
    return (
        map_tensors(lambda tensor: tensor[:cut] if tensor.ndim else tensor, batch),
        map_tensors(lambda tensor: tensor[cut:] if tensor.ndim else tensor, batch),
    )
