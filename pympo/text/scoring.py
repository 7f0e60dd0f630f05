"""Next-token loss and accuracy."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.text.windows import disjoint_windows


@dataclass(frozen=True)
class Score:
    loss: float
    """The mean cross-entropy, in nats per token."""
    accuracy: float
    """The share of the tokens that had the largest logit."""
    tokens: int


def tokens_per_pass(device: torch.device) -> int:
    """How many tokens to feed at once. On a CPU, more would buy little speed with much memory."""
    return 2_048 if device.type == "cpu" else 65_536


def evaluate(model: nn.Module, tokens: Tensor, context: int, at_once: int | None = None) -> Score:
    """The score on a whole text, in disjoint windows of the context length."""
    if len(tokens) < 2:
        raise InputError("The text to evaluate is too short; use one with at least two tokens.")
    return score_windows(model, disjoint_windows(tokens, context), at_once)


@torch.no_grad()
def score_windows(model: nn.Module, groups: Iterable[Tensor], at_once: int | None = None) -> Score:
    """The score on groups of windows (count, length + 1), fed about `at_once` tokens at a time.

    The model returns logits (B, T, V), or an object that has them as `.logits`.
    """
    device = next(model.parameters()).device
    at_once = at_once or tokens_per_pass(device)
    loss, correct, total = 0.0, 0, 0
    for windows in groups:
        for batch in windows.split(max(1, at_once // (windows.shape[1] - 1))):
            batch = batch.to(device, torch.int64)
            output, targets = model(batch[:, :-1]), batch[:, 1:].flatten()
            logits = getattr(output, "logits", output).flatten(0, 1)
            loss += float(F.cross_entropy(logits.double(), targets, reduction="sum"))
            correct += int((logits.argmax(-1) == targets).sum())
            total += len(targets)
    return Score(loss / total, correct / total, total)
