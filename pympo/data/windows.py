"""Holding out a tenth of some tokens or rows, and cutting tokens into windows."""

import random
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from pympo.errors import InputError, option


def require_split(split: str) -> None:
    if split not in ("val", "train", "all"):
        raise InputError(f"{option('split')} is val, train or all, not {split!r}.")


def split(tokens: Tensor) -> tuple[Tensor, Tensor]:
    """The training part and the validation part."""
    boundary = training_length(len(tokens))
    return tokens[:boundary], tokens[boundary:]


def training_length(length: int) -> int:
    """PicoGPT.jl's split: the first round(0.9 n) tokens train, with ties to even."""
    return round(0.9 * length)


def held_out_rows(classes: Sequence[Hashable]) -> list[int]:
    """The sorted indices of a random tenth of each class, given the class of each row.

    Every class keeps a row to train on, and one with two rows or more has a row held out. The
    draw never changes, so that every command holds out the same rows of a file.
    """
    generator = random.Random(0)  # Python promises the same `random()` in every version
    members = defaultdict(list)
    for row, name in enumerate(classes):
        members[name].append((generator.random(), row))
    drawn = (sorted(rows)[: max(1, round(len(rows) / 10))] for rows in members.values() if rows[1:])
    return sorted(row for rows in drawn for _, row in rows)


def rows_of_split(split: str, count: int, held_out: Sequence[int]) -> list[int]:
    require_split(split)
    if split == "val":
        return list(held_out)
    left_out = set(held_out if split == "train" else ())
    return [row for row in range(count) if row not in left_out]


def random_windows(tokens: Tensor, count: int, length: int, key: Sequence[int]) -> Tensor:
    """(count, length + 1) tokens: inputs are [:, :-1] and targets are [:, 1:].

    The draw depends on `key` alone, so a resumed or distributed run has no generator to carry.
    """
    starts = np.random.default_rng(key).integers(len(tokens) - length, size=count)
    return tokens.unfold(0, length + 1, 1)[torch.from_numpy(starts)]


def disjoint_windows(tokens: Tensor, length: int) -> list[Tensor]:
    """The full windows and a shorter rest, in which each token but the first is a target once."""
    covered = (len(tokens) - 1) // length * length
    full = [tokens.unfold(0, length + 1, length)] if covered else []
    rest = [tokens[None, covered:]] if covered < len(tokens) - 1 else []
    return full + rest


def spread(whole: range, length: int, total: int) -> list[range]:
    """Disjoint windows of `length`, spread evenly over `whole`, that hold up to `total` in all."""
    if not (length := min(length, len(whole), total)):
        return []
    available = len(whole) // length
    count = min(available, total // length)
    starts = (index * available // count * length for index in range(count))
    return [whole[start : start + length] for start in starts]


def spread_batches(text: Tensor, length: int, tokens: int, at_once: int) -> list[Tensor]:
    """Those windows of a text of ids, as batches (B, T) of about `at_once` tokens."""
    windows = [text[each.start : each.stop] for each in spread(range(len(text)), length, tokens)]
    return list(torch.stack(windows).long().split(max(1, at_once // len(windows[0]))))
