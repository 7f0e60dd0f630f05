"""A run's settings as the flags that name its folder and label it in a report."""

from collections.abc import Mapping
from dataclasses import asdict
from hashlib import sha256
from typing import Any

from pympo.runs.settings import FREE_ON_RESUMING, RunSettings
from pympo.training.recipes import Recipe
from pympo.workflows.train import FIELDS

Flags = dict[str, str]

KEYWORDS = {field: keyword for keyword, field in FIELDS.items()}
"""Of `pympo.train`, for the settings that have another name there."""

# What a name leaves unsaid. Stored runs rely on it, so it does not follow the recipes: when a
# default changes, new runs carry the flag and old ones keep their names and labels.
_TUNED = {
    **{"width": 128, "heads": 4, "layers": 4, "context": 256},
    **{"targets": (), "sites": 0, "low_rank": False, "budget": 0, "distillation": 0.75},
    **{"steps": 8_000, "batch_size": 8, "eval_every": 250, "eval_windows": 64, "bfloat16": True},
    **{"optimiser": "muon", "learning_rate": 6e-3, "final_learning_rate": 0.0, "clip": 1.0},
    **{"schedule": "linear", "weight_decay": 0.12, "decay_vectors": False},
    "initialisation": "local",
}
_PAPER = {
    **_TUNED,
    **{"steps": 2_000, "batch_size": 32, "eval_every": 100, "eval_windows": 160, "bfloat16": False},
    **{"optimiser": "adamw", "learning_rate": 3e-4},
    **{"schedule": "cosine", "weight_decay": 0.1, "decay_vectors": True},
    "initialisation": "paper",
}


def all_flags(settings: RunSettings) -> Flags:
    """Every setting that bears on the result, but the bond and the seed.

    A teacher is known by its weights.
    """
    values = asdict(settings.config) | asdict(settings.recipe) | asdict(settings.placement)
    for name in ("vocab_size", *FREE_ON_RESUMING):
        del values[name]
    return _spell(values) | ({"teacher": settings.teacher.sha256[:8]} if settings.teacher else {})


def essential(flags: Flags, recipe_name: str, dense_parameters: int | None) -> Flags:
    """Those of the flags that make a difference, to a dense model of this size or an MPO model."""
    plain: dict[str, Any] = asdict(Recipe()) | (_PAPER if recipe_name == "paper" else _TUNED)
    steps_per_warmup_step = plain["steps"] / 100
    if recipe_name == "paper" and "from" in flags:
        plain["steps"] = 500
    if recipe_name != "paper" and (dense_parameters or 0) > 400_000:
        plain["weight_decay"] = 0.3
    steps, width = (int(flags.get(name, plain[name])) for name in ("steps", "width"))
    plain["warmup"] = round(steps / steps_per_warmup_step)
    plain |= {"mlp_width": 4 * width, "finetune_steps": max(1, steps // 4)}
    unsaid = _spell(plain)
    return {flag: value for flag, value in flags.items() if value != unsaid.get(flag)}


def short_hash(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()[:8]


def _spell(values: Mapping[str, Any]) -> Flags:
    def spelled(name: str, value: Any) -> str:
        if isinstance(value, tuple):
            return ",".join(value)
        return str(float(value) if isinstance(_TUNED.get(name), float) else value)

    return {
        KEYWORDS.get(name, name).replace("_", "-"): spelled(name, value)
        for name, value in values.items()
    }
