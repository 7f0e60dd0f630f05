"""Next-token loss and accuracy."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.errors import InputError
from pympo.gpt.model import PicoGPT
from pympo.training.windows import disjoint_windows


@dataclass(frozen=True)
class Score:
    loss: float
    """The mean cross-entropy, in nats per token."""
    accuracy: float
    """The share of the tokens that had the largest logit."""
    tokens: int


def tokens_per_pass(device: torch.device) -> int:
    """How many tokens to feed at once. A CPU gains no speed from more, and memory stays small."""
    return 4_096 if device.type == "cpu" else 65_536


def evaluate(model: PicoGPT, tokens: Tensor) -> Score:
    """The score on a whole text, in disjoint windows of the context length."""
    if len(tokens) < 2:
        raise InputError("The text to evaluate is too short; it needs at least two characters.")
    return score_windows(model, disjoint_windows(tokens, model.config.context))


@torch.no_grad()
def score_windows(model: PicoGPT, groups: Iterable[Tensor]) -> Score:
    """The score on groups of windows, each group shaped (count, length + 1)."""
    device = model.embedding.weight.device
    loss, correct, total = 0.0, 0, 0
    for windows in groups:
        for batch in windows.split(max(1, tokens_per_pass(device) // (windows.shape[1] - 1))):
            batch = batch.to(device, torch.int64)
            logits, targets = model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten()
            loss += float(F.cross_entropy(logits.double(), targets, reduction="sum"))
            correct += int((logits.argmax(-1) == targets).sum())
            total += len(targets)
    return Score(loss / total, correct / total, total)
