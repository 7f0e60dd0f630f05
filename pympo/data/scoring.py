"""Next-token loss and accuracy."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.data.windows import disjoint_windows
from pympo.errors import InputError
from pympo.system.devices import Workers, in_float64
from pympo.system.modes import without_dropout
from pympo.system.products import in_own_dtype, true_float32

_LOGITS_PER_PASS, _LOGITS_IN_FLOAT64 = 2**26, 2**22  # 268 MB of float32, and 34 MB
_PERCENTAGES = ("accuracy", "agreement", "top_agreement", "neighbour_recall", "word_error_rate")
_COUNTS = ("parameters", "bytes", "tokens", "rows")


@dataclass(frozen=True)
class Score:
    loss: float
    """The mean cross-entropy, in nats per token."""
    accuracy: float
    """The share of the tokens that had the largest logit."""
    tokens: int


def formatted(scores: Mapping[str, Any]) -> dict[str, str]:
    """Format the measurements among `scores`, as in {"accuracy": "91.06%"}."""
    return {
        name.replace("_", " ").replace("bleu", "BLEU"): format(value, _style(name))
        for name, value in scores.items()
        if isinstance(value, float) and name not in _COUNTS
    }


def _style(name: str) -> str:
    return ".2%" if name.startswith(_PERCENTAGES) else ".1f" if name.startswith("bleu") else ".4f"


def score_line(scores: Mapping[str, Any], separator: str = "   ") -> str:
    """Format the measurements as one line, which is empty if there are none."""
    return separator.join(f"{name} {value}" for name, value in formatted(scores).items())


def tokens_per_pass(device: torch.device, vocabulary: int = 1) -> int:
    """How many tokens to feed at once. On a CPU, more would buy little speed with much memory."""
    return max(1, min(2_048 if device.type == "cpu" else 65_536, _LOGITS_PER_PASS // vocabulary))


def evaluate(
    model: nn.Module,
    tokens: Tensor,
    context: int,
    at_once: int | None = None,
    workers: Workers | None = None,
) -> Score:
    """The score on a whole text, in disjoint windows of the context length."""
    if len(tokens) < 2:
        raise InputError("The text to evaluate is too short; use one with at least two tokens.")
    return score_windows(model, disjoint_windows(tokens, context), at_once, workers)


@torch.no_grad()
def score_windows(
    model: nn.Module,
    groups: Iterable[Tensor],
    at_once: int | None = None,
    workers: Workers | None = None,
) -> Score:
    """The score on groups of windows (count, length + 1), fed about `at_once` tokens at a time.

    The model returns logits (B, T, V), or an object that has them as `.logits`. It runs without
    dropout and in its own dtype. Workers share the passes, and each gets the whole score.
    """
    device, workers = next(model.parameters()).device, workers or Workers()
    vocabulary = getattr(getattr(model, "config", None), "vocab_size", None) or 1
    at_once = at_once or tokens_per_pass(device, vocabulary)
    passes = [part for w in groups for part in w.split(max(1, at_once // (w.shape[1] - 1)))]
    loss, correct, total = 0.0, 0.0, 0.0
    with without_dropout(model), true_float32(), in_own_dtype(device):
        for windows in workers.shard(passes):
            batch = windows.to(device, torch.int64)
            output, targets = model(batch[:, :-1]), batch[:, 1:].flatten()
            logits = getattr(output, "logits", output).flatten(0, 1)
            loss += _summed_loss(logits, targets)
            correct += int((logits.argmax(-1) == targets).sum())
            total += len(targets)
    loss, correct, total = workers.sums([loss, correct, total])
    return Score(loss / total, correct / total, int(total))


def _summed_loss(logits: Tensor, targets: Tensor) -> float:
    """In float64, a few rows at a time."""
    rows = max(1, _LOGITS_IN_FLOAT64 // logits.shape[1])
    parts = zip(map(in_float64, logits.split(rows)), targets.split(rows), strict=True)
    return float(sum(F.cross_entropy(x, y.to(x.device), reduction="sum") for x, y in parts))
