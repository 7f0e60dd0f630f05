"""The runs of a sweep."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any, Literal

from pympo.errors import InputError
from pympo.gpt.config import GPTConfig
from pympo.runs.placement import Placement
from pympo.runs.settings import FREE_ON_RESUMING, Request, RunSettings
from pympo.text.corpus import Corpus

Family = Literal["dense", "mpo", "finetuned", "narrow", "low-rank"]

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "recipes": ("paper",),
        "dense": True,
        "chis": (4, 8, 16, 32),
        "workflows": ("scratch", "finetune"),
    },
}
_OF_MPOS_ONLY = ("targets", "sites")
_FLAG_NAMES = {"learning_rate": "lr", "final_learning_rate": "final-lr", "targets": "target"}


@dataclass(frozen=True)
class Trial:
    """One run of a sweep."""

    family: Family
    chi: int | None
    """The grid's bond. A baseline has the size of the MPO model with this bond."""
    flags: dict[str, str]
    """What sets it apart from the recipe's defaults, as on the command line."""
    request: Request
    settings: RunSettings
    source: "Trial | None" = None
    """The dense run that this one compresses and fine-tunes."""

    @property
    def name(self) -> str:
        """Its folder, such as tuned-mpo16-lr0.003-seed0."""
        flags = [f"{flag}{_file_safe(value)}" for flag, value in sorted(self.flags.items())]
        model, seed = f"{self.family}{self.chi or ''}", f"seed{self.settings.seed}"
        return "-".join([self.settings.recipe_name, model, *flags, seed])


@dataclass(frozen=True)
class Grid:
    chis: tuple[int, ...] = ()
    dense: bool = False
    workflows: tuple[str, ...] = ("scratch",)
    baselines: tuple[str, ...] = ()
    recipes: tuple[str, ...] = ("tuned",)
    seeds: tuple[int, ...] = (0,)
    learning_rates: tuple[float | None, ...] = (None,)
    weight_decays: tuple[float | None, ...] = (None,)
    finetune_steps: int | None = None
    teacher: Path | None = None
    flags: Mapping[str, Any] = field(default_factory=dict)
    """Fields of `GPTConfig`, `Recipe` and `Placement` that all runs share."""

    def trials(self, corpus: Corpus) -> list[Trial]:
        """One seed after another, and a dense run before those that start from it."""
        of_mpos = self.baselines or self.flags.keys() & _OF_MPOS_ONLY
        if not self.chis and (of_mpos or "finetune" in self.workflows or not self.dense):
            raise InputError("Name the bonds, as in --chi 4,8,16, or use --preset paper.")
        if self.finetune_steps and "finetune" not in self.workflows:
            raise InputError("--finetune-steps needs --workflow finetune; add it, or leave it out.")
        trials: list[Trial] = []
        for seed, recipe, rate, decay in product(
            self.seeds, self.recipes, self.learning_rates, self.weight_decays
        ):
            swept = {"learning_rate": rate, "weight_decay": decay}
            flags = {**self.flags, **{k: value for k, value in swept.items() if value is not None}}
            request = Request(recipe_name=recipe, seed=seed, teacher=self.teacher)
            trials += self._models(request, flags, corpus)
        return list({trial.name: trial for trial in trials}.values())

    def _models(self, base: Request, flags: dict[str, Any], corpus: Corpus) -> Iterator[Trial]:
        def trial(
            family: Family, chi: int | None, bond: int | None, named: dict[str, Any], **implied: Any
        ) -> Trial:
            used = {k: v for k, v in named.items() if family == "mpo" or k not in _OF_MPOS_ONLY}
            request = replace(base, chi=bond, dense=bond is None).with_flags(used | implied)
            settings = request.new_settings(corpus, start=None)
            return Trial(family, chi, spell(named, settings), request, settings)

        dense = trial("dense", None, None, {k: flags[k] for k in flags if k not in _OF_MPOS_ONLY})
        if self.dense or "finetune" in self.workflows:
            yield dense
        for chi in self.chis:
            mpo, config = trial("mpo", chi, chi, flags), dense.settings.config
            size = mpo.settings.placement.parameters_at(chi, config)
            if "scratch" in self.workflows:
                yield mpo
            if "narrow" in self.baselines:
                narrow = narrow_config(config, size)
                yield trial(
                    "narrow", chi, None, flags, width=narrow.width, mlp_width=narrow.mlp_width
                )
            if "low-rank" in self.baselines:
                yield trial("low-rank", chi, rank_within(config, size), flags, low_rank=True)
            if "finetune" in self.workflows:
                yield self._finetuned(mpo, dense)

    def _finetuned(self, mpo: Trial, dense: Trial) -> Trial:
        """By default on a quarter of the dense run's steps, as in the paper."""
        steps = self.finetune_steps or max(1, dense.settings.recipe.steps // 4)
        recipe = mpo.settings.recipe.adjusted(steps=steps)
        flags = mpo.flags | ({"finetune-steps": str(steps)} if self.finetune_steps else {})
        request = replace(mpo.request, chi=None, hyperparameters=asdict(recipe), placement={})
        settings = replace(mpo.settings, recipe=recipe)
        return Trial("finetuned", mpo.chi, flags, request, settings, source=dense)


def narrow_config(config: GPTConfig, parameters: int) -> GPTConfig:
    """The dense model of the same depth, heads and proportions that has at most `parameters`.

    The width must split into heads, so it is only the nearest; the MLP's width makes up the rest.
    """

    def scaled(width: int) -> GPTConfig:
        return replace(
            config, width=width, mlp_width=max(1, config.mlp_width * width // config.width)
        )

    options = map(scaled, range(config.heads, config.width + 1, config.heads))
    nearest = min(options, key=lambda option: abs(option.dense_parameters - parameters))
    per_unit = config.layers * (2 * nearest.width + 1)
    units = nearest.mlp_width + (parameters - nearest.dense_parameters) // per_unit
    if units < 1:
        raise _none_as_small("dense", parameters)
    return replace(nearest, mlp_width=units)


def rank_within(config: GPTConfig, parameters: int) -> int:
    """The largest rank, the same in every linear layer, at which the model is no larger."""
    low_rank = Placement(low_rank=True)
    if low_rank.parameters_at(1, config) > parameters:
        raise _none_as_small("low-rank", parameters)
    return low_rank.chi_within(parameters, config)


def _none_as_small(kind: str, parameters: int) -> InputError:
    return InputError(
        f"No {kind} model of this shape is as small as the MPO model of {parameters:,} parameters; "
        "leave out the smallest --chi, or that baseline."
    )


def spell(flags: Mapping[str, Any], settings: RunSettings) -> dict[str, str]:
    """Fields of the settings as the flags that set them. A teacher is known by its weights."""
    spelled = {
        _FLAG_NAMES.get(name, name.replace("_", "-")): (
            ",".join(value) if isinstance(value, tuple) else str(value)
        )
        for name, value in flags.items()
        if name not in FREE_ON_RESUMING
    }
    return spelled | ({"teacher": settings.teacher.sha256[:8]} if settings.teacher else {})


def short_hash(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()[:8]


def _file_safe(value: str) -> str:
    return value if re.fullmatch(r"[\w.+-]{1,24}", value, re.ASCII) else f"_{short_hash(value)}"
