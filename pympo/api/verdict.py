"""Whether compression has ruined a model, and what to do about it."""

from collections.abc import Iterator, Sequence
from math import ceil, floor, log10, sqrt
from statistics import median
from typing import Any

from pympo.compression.config import CompressionConfig
from pympo.compression.summary import LayerReport
from pympo.errors import InputError, option
from pympo.system.progress import remark, warn
from pympo.tasks import Task

Stages = dict[str, dict[str, Any]]
"""The size and any scores "before", "compressed", and perhaps "healed" and "rounded"."""
_RUINOUS_ERROR = 0.7  # of a typical weight, where there is no score to go by
_LEAST_GROWTH = 1.25  # from one size that is tried to the next


class RuinedError(InputError):
    """The result is useless by its own score."""


def verdict(
    task: Task, before: dict[str, Any], after: dict[str, Any], layers: Sequence[LayerReport]
) -> dict[str, str]:
    """The `verdict`, "sound", "unscored" or "ruined"; and for the last the `harm`, as a clause."""
    if "scored_on" not in after:
        errors = [r.output_error or r.error for r in layers if r.kind != "dense" or r.bits]
        harm = "Most of each weight is lost" if median(errors or [0]) > _RUINOUS_ERROR else None
    elif after["scored_on"] == "calibration":  # compared with the original, whatever the task
        harm = Task.ruin(task, before, after)
    else:
        harm = task.ruin(before, after)
    if harm:
        return {"verdict": "ruined", "harm": harm}
    return {"verdict": "sound" if "scored_on" in after else "unscored"}


def larger_sizes(ruined: int, eight_bits: int, whole: int) -> Iterator[int]:
    """Sizes of two digits to try, below the `whole` model's.

    Each try is a whole compression, so each goes half of the way, in ratio, to the size at which
    all weights have `eight_bits`. Hardly any model is ruined at that size.
    """
    size = ruined
    while True:
        least = max(_LEAST_GROWTH * size, sqrt(size * eight_bits))
        unit = 10 ** max(3, floor(log10(least)) - 1)
        if (size := unit * ceil(least / unit)) >= whole:
            return
        yield size


def comment_on(stages: Stages, config: CompressionConfig) -> None:
    """On a result that is kept. A ruined one is then a start for training."""
    compressed, healed, last = stages["compressed"], stages.get("healed"), [*stages.values()][-1]
    if harm := last.get("harm"):
        remedy = f"raise {option('budget')}" if config.budget else f"give a {option('budget')}"
        healing = f"raise {option('heal_steps')}" if healed else f"add {option('heal', True)}"
        warn(f"{harm}, so the result is only a start for training; {remedy}, or {healing}.")
    elif (
        healed
        and healed.get("loss", 0) > compressed.get("loss", 0)
        and healed["parameters"] == compressed["parameters"]
    ):
        remark(f"Healing raised the score's loss; give it more steps, or a lower {option('lr')}.")
