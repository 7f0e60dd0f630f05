"""The runs of a sweep."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, Literal

from pympo.arguments.train import TrainArguments
from pympo.data.corpus import Corpus
from pympo.errors import InputError, option
from pympo.nn.modes import ModeRule, checked_modes
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.placement import Placement
from pympo.picogpt.settings import RunSettings, new_settings
from pympo.study.flags import Flags, all_flags, non_default_flags, short_hash

Family = Literal["dense", "mpo", "finetuned", "budget", "narrow", "low-rank", "rank", "network"]
"""`narrow` and `low-rank` are a sweep's baselines. `budget` and `rank` come from `train` alone."""

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "recipes": ("paper",),
        "dense": True,
        "chis": (4, 8, 16, 32),
        "workflows": ("scratch", "finetune"),
    },
}
_SWEPT = "lr", "weight_decay", "sites", "modes"
_MPO_ONLY = "target", "modes", "sites"
_NO_LAYOUT: dict[str, Any] = dict.fromkeys(_MPO_ONLY)


@dataclass(frozen=True)
class Trial:
    """One run of a sweep."""

    family: Family
    chi: int | None
    """The grid's bond. A baseline or a network has the size of the MPO model with this bond."""
    flags: Flags
    """What sets it apart from the plain recipe, as on the command line."""
    arguments: TrainArguments
    """Those of `pympo.train`, without the corpus, the folder and a model to start from."""
    settings: RunSettings
    source: "Trial | None" = None
    """The dense run that this one compresses and fine-tunes."""

    @property
    def name(self) -> str:
        """Its folder, such as tuned-mpo16-lr0.003-seed0."""
        words = [f"{flag}{_file_safe(value)}" for flag, value in sorted(self.flags.items())]
        kind = self.settings.network.name if self.settings.network else self.family
        model, seed = f"{kind}{self.chi or ''}", f"seed{self.settings.seed}"
        return "-".join([self.settings.recipe_name, model, *words, seed])


@dataclass(frozen=True)
class Grid:
    chis: tuple[int, ...] = ()
    dense: bool = False
    mpo: bool = True
    """Without the MPO models, the bonds only give the baselines and networks their sizes."""
    workflows: tuple[str, ...] = ("scratch",)
    baselines: tuple[str, ...] = ()
    networks: tuple[str, ...] = ()
    recipes: tuple[str, ...] = ("tuned",)
    seeds: tuple[int, ...] = (0,)
    learning_rates: tuple[float | None, ...] = (None,)
    weight_decays: tuple[float | None, ...] = (None,)
    sites: tuple[int | None, ...] = (None,)
    modes: tuple[str, ...] = ()
    """Rules with the same pattern are alternatives, each with runs of its own."""
    finetune_steps: int | None = None
    teacher: Path | None = None
    flags: Mapping[str, Any] = field(default_factory=dict)
    """The keywords of `pympo.train` that all runs share."""

    def trials(self, corpus: Corpus) -> list[Trial]:
        """One seed after another, and a dense run before those that start from it."""
        shapes_mpos = self.modes or any(self.sites) or self.flags.keys() & _MPO_ONLY
        needs_chi = self.baselines or self.networks or shapes_mpos
        if not self.chis and (needs_chi or "finetune" in self.workflows or not self.dense):
            raise InputError(
                f"Name the bonds with {option('chi')}, or use {option('preset', 'paper')}."
            )
        if self.finetune_steps and "finetune" not in self.workflows:
            raise InputError(
                f"{option('finetune_steps')} needs {option('workflow', 'finetune')}; "
                "add it, or leave it out."
            )
        if not (self.mpo or self.dense or self.baselines or self.networks):
            raise InputError(
                f"{option('mpo', False)} leaves nothing to train; add a {option('baseline')} or a "
                f"{option('network')}."
            )
        trials: list[Trial] = []
        axes = self.learning_rates, self.weight_decays, self.sites, self._choices_of_modes()
        for seed, recipe, *values in product(self.seeds, self.recipes, *axes):
            swept: dict[str, Any] = dict(zip(_SWEPT, values, strict=True))
            asked = TrainArguments(
                1, recipe=recipe, seed=seed, teacher=self.teacher, **self.flags, **swept
            )
            trials += self._models(asked, corpus)
        return list({trial.name: trial for trial in trials}.values())

    def _choices_of_modes(self) -> list[tuple[str, ...] | None]:
        """Every way to take one rule for each pattern."""
        by_pattern = defaultdict(list)
        for rule in self.modes:
            by_pattern[ModeRule.parse(rule).pattern].append(rule)
        return [checked_modes(rules) or None for rules in product(*by_pattern.values())]

    def _models(self, asked: TrainArguments, corpus: Corpus) -> Iterator[Trial]:
        """`asked` describes the MPO model, at any bond."""
        plain = replace(asked, **_NO_LAYOUT)

        def trial(family: Family, chi: int | None, bond: int | None, **implied: Any) -> Trial:
            base = asked if family == "mpo" else plain
            arguments = replace(base, chi=bond, dense=bond is None, **implied)
            settings = new_settings(arguments, corpus, start=None)
            # A baseline is named after the shape and the layers of the model that it matches.
            nominal = new_settings(plain if family == "dense" else asked, corpus, start=None)
            every = all_flags(replace(nominal, recipe=settings.recipe))
            size = None if bond else settings.gpt_config.dense_parameters
            distinct = non_default_flags(every, settings.recipe_name, size)
            return Trial(family, chi, distinct, arguments, settings)

        dense = trial("dense", None, None)
        workflows = self.workflows if self.mpo else ()
        if self.dense or "finetune" in workflows:
            yield dense
        for chi in self.chis:
            mpo, config = trial("mpo", chi, chi), dense.settings.gpt_config
            size = mpo.settings.placement.parameters_at(chi, config)
            if "scratch" in workflows:
                yield mpo
            if "narrow" in self.baselines:
                narrow = narrow_config(config, size)
                yield trial("narrow", chi, None, width=narrow.width, mlp_width=narrow.mlp_width)
            if "low-rank" in self.baselines:
                yield trial("low-rank", chi, rank_within(config, size), low_rank=True)
            for name in self.networks:
                yield _with_network(name, size, mpo, corpus)
            if "finetune" in workflows:
                yield self._finetuned(mpo, dense)

    def _finetuned(self, mpo: Trial, dense: Trial) -> Trial:
        """By default on a quarter of the dense run's steps, as in the paper."""
        steps = self.finetune_steps or max(1, dense.settings.recipe.steps // 4)
        recipe = mpo.settings.recipe.adjusted(steps=steps)
        own = {"finetune-steps": str(steps)}
        flags = dense.flags | non_default_flags(mpo.flags | own, mpo.settings.recipe_name, None)
        schedule: dict[str, Any] = {
            "steps": steps,
            "warmup": recipe.warmup,
            "weight_decay": recipe.weight_decay,
        }
        arguments = replace(mpo.arguments, **_NO_LAYOUT, **schedule)
        settings = replace(mpo.settings, recipe=recipe)
        return Trial("finetuned", mpo.chi, flags, arguments, settings, source=dense)


def _with_network(name: str, size: int, mpo: Trial, corpus: Corpus) -> Trial:
    """The MPO model's size is its budget, and settles its widths."""
    arguments = replace(
        mpo.arguments, **_NO_LAYOUT, chi=None, width=None, mlp_width=None, network=name, budget=size
    )
    settings = new_settings(arguments, corpus, start=None)
    return replace(mpo, family="network", arguments=arguments, settings=settings)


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
        f"leave out the smallest {option('chi')}, or that baseline."
    )


def _file_safe(value: str) -> str:
    return value if re.fullmatch(r"[\w.+-]{1,24}", value, re.ASCII) else f"_{short_hash(value)}"
