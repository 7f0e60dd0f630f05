"""Telling the user when compression has ruined a model."""

from collections.abc import Sequence
from statistics import median
from typing import Any

from pympo.compression.config import CompressionConfig
from pympo.compression.summary import LayerReport
from pympo.errors import option
from pympo.system.progress import remark, warn
from pympo.tasks import Task

Stages = dict[str, dict[str, Any]]
"""The size and any scores "before", "compressed", and perhaps "healed" and "rounded"."""
_RUINOUS_ERROR = 0.7  # of a typical weight, where there is no score to go by


def warn_if_ruined(
    stages: Stages, layers: Sequence[LayerReport], task: Task, config: CompressionConfig
) -> None:
    before, *_, after = stages.values()
    compressed, healed = stages["compressed"], stages.get("healed")
    if "scored_on" in after:
        harm = task.ruin(before, after)
    else:
        errors = [r.output_error or r.error for r in layers if r.kind != "dense"]
        harm = "Most of each weight is lost" if median(errors or [0]) > _RUINOUS_ERROR else None
    if harm:
        goal = next((g for g in ("size", "budget", "bits") if getattr(config, g)), None)
        remedy = f"raise {option(goal)}" if goal else f"give a {option('budget')} instead"
        healing = f"raise {option('heal_steps')}" if healed else f"add {option('heal', True)}"
        warn(f"{harm}, so the result is ruined as it stands; {remedy}, or {healing}.")
    elif (
        healed
        and healed.get("loss", 0) > compressed.get("loss", 0)
        and healed["parameters"] == compressed["parameters"]
    ):
        remark(f"Healing raised the score's loss; give it more steps, or a lower {option('lr')}.")
