"""Training hyperparameters, and the schedule that follows from them."""

from dataclasses import dataclass, replace
from math import cos, inf, pi
from typing import Any, Literal

from pympo.errors import InputError

_HALF_STEP = 0.5


@dataclass(frozen=True)
class Recipe:
    """The defaults are the `tuned` recipe. Steps count from 1."""

    steps: int = 8_000
    batch_size: int = 8
    """Windows of the full context in one step, over all devices."""
    micro_batch: int = 0
    """Such windows in one forward pass, with gradients accumulated; 0 suits the device."""

    optimiser: Literal["muon", "adamw"] = "muon"
    """Muon acts on the blocks' matrices and cores, and leaves the rest to AdamW."""
    learning_rate: float = 6e-3
    final_learning_rate: float = 0.0
    warmup: int = 100
    schedule: Literal["linear", "cosine"] = "linear"
    momentum: float = 0.95
    """Muon's. AdamW has the same, up to 0.9."""
    weight_decay: float = 0.12
    decay_vectors: bool = False
    clip: float = 1.0
    """The largest global gradient norm; 0 turns clipping off."""
    distillation: float = 0.75
    """With a teacher, the share of each target that is the teacher's prediction."""
    budget: int = 0
    """If positive, bonds grow and shrink, and the model ends with at most so many parameters."""

    initialisation: Literal["local", "paper"] = "local"
    bfloat16: bool = True
    """Autocast, on a device that has bfloat16 natively."""
    eval_every: int = 250
    eval_windows: int = 64
    save_every: int = 100

    def __post_init__(self) -> None:
        positive = ("steps", "batch_size", "eval_every", "eval_windows", "save_every")
        for name, value in vars(self).items():
            lowest = 1 if name in positive else 0
            if not isinstance(value, str) and not lowest <= value < inf:
                raise InputError(f"{name} must be a finite number from {lowest} up, not {value}.")
        if self.warmup > self.steps:
            raise InputError(f"The warm-up must not be longer than the {self.steps} steps.")

    def adjusted(self, **changes: Any) -> "Recipe":
        """This recipe with changes. A new number of steps rescales the warm-up too.

        A single step is all warm-up, and so has the peak rate instead of the final one.
        """
        steps = changes.get("steps", self.steps)
        warmup = 1 if steps == 1 else round(self.warmup * steps / self.steps)
        return replace(self, **{"warmup": warmup, **changes})

    def learning_rate_at(self, step: int) -> float:
        """A linear warm-up to the peak, then down to the final rate at the last step.

        `cosine` falls from the end of the warm-up; `linear` holds, and falls over the last 60%.
        A last step at a rate of 0 would be wasted, so it takes the rate of half a step earlier.
        """
        if step <= self.warmup:
            return self.learning_rate * step / self.warmup
        is_wasted = step == self.steps and not self.final_learning_rate
        position = step - _HALF_STEP if is_wasted else step
        span, left = self.steps - self.warmup, self.steps - position
        if self.schedule == "cosine":
            height = (1 + cos(pi * (position - self.warmup) / span)) / 2
        else:
            height = min(1.0, left / min(span, 0.6 * self.steps))
        return self.final_learning_rate + (self.learning_rate - self.final_learning_rate) * height

    def bond_rounds(self) -> range:
        """The steps before which bonds adapt: after each twentieth of the run, up to 60% of it.

        The rest lets the bonds settle.
        """
        every, last = max(1, self.steps // 20), int(0.6 * self.steps)
        return range(every + 1, last + 2, every) if self.budget else range(0)


RECIPES = {
    "tuned": Recipe(),
    "paper": Recipe(
        steps=2_000,
        batch_size=32,
        optimiser="adamw",
        learning_rate=3e-4,
        warmup=100,
        schedule="cosine",
        weight_decay=0.1,
        decay_vectors=True,
        initialisation="paper",
        bfloat16=False,
        eval_every=100,
        eval_windows=160,
        save_every=50,
    ),
}
_PAPER_FINE_TUNING_STEPS = 500
_LARGE_DENSE_MODEL, _ITS_DECAY = 400_000, 0.3
_TUNED_WIDTH, _FEWEST_STEPS = 128, 100


def default_recipe(name: str, dense_parameters: int | None, fine_tuning: bool = False) -> Recipe:
    """For a dense model of this size, or for an MPO model.

    A large dense model overfits sooner, and its weights shrink once a step, not once for each core.
    """
    if name == "tuned" and (dense_parameters or 0) > _LARGE_DENSE_MODEL:
        return replace(RECIPES[name], weight_decay=_ITS_DECAY)
    if name == "paper" and fine_tuning:
        return RECIPES[name].adjusted(steps=_PAPER_FINE_TUNING_STEPS)
    return RECIPES[name]


def subword_recipe(width: int, characters: int, tokens_per_step: int) -> Recipe:
    """`tuned`, for a model of any width that reads a text of so many characters in subwords.

    It takes one token for each character, which is about four passes over the text. The rate falls
    as 1/√width, as the weights' scale does.
    """
    tuned = RECIPES["tuned"]
    steps = min(tuned.steps, max(_FEWEST_STEPS, characters // tokens_per_step))
    rate = tuned.learning_rate * min(1, (_TUNED_WIDTH / width) ** 0.5)
    every = min(tuned.eval_every, max(_FEWEST_STEPS, steps // 10))
    return tuned.adjusted(steps=steps, learning_rate=float(f"{rate:.2g}"), eval_every=every)


def adapter_recipe(steps: int, learning_rate: float, bfloat16: bool) -> Recipe:
    """Adam, with a warm-up over the first twentieth of the steps."""
    return Recipe(
        steps=steps,
        optimiser="adamw",
        learning_rate=learning_rate,
        warmup=max(1, steps // 20),
        weight_decay=0.0,
        bfloat16=bfloat16,
    )
