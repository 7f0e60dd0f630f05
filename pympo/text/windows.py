"""Splitting a token sequence, and cutting it into windows."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def split(tokens: Tensor) -> tuple[Tensor, Tensor]:
    """PicoGPT.jl's split: the first round(0.9 n) tokens train, with ties to even."""
    boundary = round(0.9 * len(tokens))
    return tokens[:boundary], tokens[boundary:]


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


def spread_batches(text: Tensor, length: int, tokens: int, at_once: int) -> list[Tensor]:
    """Up to `tokens` in disjoint windows spread evenly over the text, in batches of `at_once`."""
    length = min(length, len(text), tokens)
    windows = text.unfold(0, length, length)
    count = min(len(windows), tokens // length)
    spread = windows[[index * len(windows) // count for index in range(count)]]
    return list(spread.long().split(max(1, at_once // length)))
