"""Telling the user when compression has ruined a model, or healing has harmed it."""

from collections.abc import Sequence
from statistics import median

from pympo.compression.summary import LayerReport
from pympo.errors import option
from pympo.system.progress import remark, warn
from pympo.tasks import Task

Stages = dict[str, dict[str, float]]
"""The size, and the score if there is one, "before", "compressed" and perhaps "healed"."""
_RUINOUS_ERROR = 0.7  # of a typical weight, where there is no loss to go by


def announce_harm(
    stages: Stages, layers: Sequence[LayerReport], task: Task, *, had_budget: bool
) -> None:
    before, *_, after = stages.values()
    compressed = stages["compressed"]
    if after.keys() - {"parameters", "bytes"}:
        harm = task.ruin(before, after)
    else:
        errors = [r.output_error or r.error for r in layers if r.kind != "dense"]
        harm = "Most of each weight is lost" if median(errors or [0]) > _RUINOUS_ERROR else None
    if harm:
        remedy = f"raise {option('budget')}" if had_budget else f"give a {option('budget')} instead"
        healing = f"raise {option('heal_steps')}" if "healed" in stages else f"add {option('heal')}"
        warn(f"{harm}, so the result is ruined as it stands; {remedy}, or {healing}.")
    elif after.get("loss", 0) > compressed.get("loss", 0) and (
        after["parameters"] == compressed["parameters"]
    ):
        remark(f"Healing raised the loss; give it more steps, or a lower {option('lr')}.")
