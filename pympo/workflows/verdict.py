"""Telling the user when compression has ruined a model, or healing has harmed it."""

from collections.abc import Sequence
from statistics import median

from pympo.compression.summary import LayerReport
from pympo.errors import option
from pympo.system.progress import remark, warn

Stages = dict[str, dict[str, float]]
"""The size, and the score if there is one, "before", "compressed" and perhaps "healed"."""
_RUINOUS_RISE = 1.0  # of the loss, in nats
_RUINOUS_ERROR = 0.7  # of a typical weight, where there is no loss to go by


def announce_harm(
    stages: Stages, layers: Sequence[LayerReport], classes: int, *, had_budget: bool
) -> None:
    """`classes` is 0 for a model that is no classifier."""
    before, *_, after = stages.values()
    compressed = stages["compressed"]
    if "loss" not in after:
        errors = [r.output_error or r.error for r in layers if r.kind != "dense"]
        is_ruined = median(errors or [0]) > _RUINOUS_ERROR
        harm = "Most of each weight is lost"
    elif classes:
        is_ruined = after["accuracy"] < (before["accuracy"] + 1 / classes) / 2
        harm = f"Accuracy fell from {before['accuracy']:.1%} to {after['accuracy']:.1%}"
    else:
        is_ruined = after["loss"] > before["loss"] + _RUINOUS_RISE
        harm = f"The loss rose from {before['loss']:.2f} to {after['loss']:.2f}"
    if is_ruined:
        remedy = f"raise {option('budget')}" if had_budget else f"give a {option('budget')} instead"
        healing = f"raise {option('heal_steps')}" if "healed" in stages else f"add {option('heal')}"
        warn(f"{harm}, so the result is ruined as it stands; {remedy}, or {healing}.")
    elif after.get("loss", 0) > compressed.get("loss", 0) and (
        after["parameters"] == compressed["parameters"]
    ):
        remark(f"Healing raised the loss; give it more steps, or a lower {option('lr')}.")
