"""A run's settings as the flags that name its folder and label it in a report."""

from collections.abc import Mapping
from dataclasses import asdict
from hashlib import sha256
from typing import Any

from pympo.picogpt.settings import FREE_ON_RESUMING, RunSettings, as_keywords
from pympo.training.recipes import Recipe

Flags = dict[str, str]

# The defaults that a run's name leaves out. They are frozen here, apart from the recipes, because
# stored runs rely on them: when a default changes, new runs carry the flag, and old ones keep their
# names and labels.
_TUNED = {
    **{"width": 128, "heads": 4, "layers": 4, "context": 256},
    **{"targets": (), "sites": 0, "modes": (), "low_rank": False},
    **{"budget": 0, "distillation": 0.75},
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
    """Every setting that bears on the result, except the bond and the seed.

    A teacher is identified by the hash of its weights.
    """
    values = asdict(settings.config) | asdict(settings.recipe) | asdict(settings.placement)
    for name in ("vocab_size", *FREE_ON_RESUMING):
        del values[name]
    if settings.architecture:
        values["architecture"] = settings.architecture
    return _as_flags(values) | (
        {"teacher": settings.teacher.sha256[:8]} if settings.teacher else {}
    )


def non_default_flags(flags: Flags, recipe_name: str, dense_parameters: int | None) -> Flags:
    """The flags that differ from the defaults for a dense model of this size, or for an MPO."""
    defaults: dict[str, Any] = asdict(Recipe()) | (_PAPER if recipe_name == "paper" else _TUNED)
    steps_per_warmup_step = defaults["steps"] / 100
    if recipe_name == "paper" and "from" in flags:
        defaults["steps"] = 500
    if recipe_name != "paper" and (dense_parameters or 0) > 400_000:
        defaults["weight_decay"] = 0.3
    steps, width = (int(flags.get(name, defaults[name])) for name in ("steps", "width"))
    defaults["warmup"] = round(steps / steps_per_warmup_step)
    defaults |= {"mlp_width": 4 * width, "finetune_steps": max(1, steps // 4)}
    implied = _as_flags(defaults)
    if "architecture" in flags:  # whose defaults for these are its own
        for flag in ("width", "heads", "layers", "mlp-width", "steps", "lr"):
            del implied[flag]
    return {flag: value for flag, value in flags.items() if value != implied.get(flag)}


def short_hash(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()[:8]


def _as_flags(values: Mapping[str, Any]) -> Flags:
    def as_text(name: str, value: Any) -> str:
        if isinstance(value, tuple):
            return (" " if name == "modes" else ",").join(value)
        return str(float(value) if isinstance(_TUNED.get(name), float) else value)

    texts = as_keywords({name: as_text(name, value) for name, value in values.items()})
    return {name.replace("_", "-"): text for name, text in texts.items()}
