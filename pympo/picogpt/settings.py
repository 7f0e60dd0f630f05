"""What a run was asked to do, and how that becomes its settings."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

import torch

from pympo.data.alphabet import Alphabet
from pympo.data.corpus import Corpus, CorpusRecord
from pympo.errors import InputError, option
from pympo.nn.discovery import linear_layers
from pympo.nn.linear import MPOLinear
from pympo.nn.networked import network_in
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.files.models import locate, portable
from pympo.picogpt.initialisation import fresh_model
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.placement import Placement
from pympo.picogpt.sizing import sizes_within
from pympo.picogpt.teacher import TeacherRecord, record_teacher
from pympo.system.products import has_native_bfloat16
from pympo.tensor.networks.description import Network
from pympo.training.recipes import Recipe, default_recipe

FORMAT_VERSION = 3
FREE_ON_RESUMING = ("micro_batch", "save_every")
"""Fields of a recipe that change how a run is carried out, and not what it finds."""


@dataclass(frozen=True)
class RunSettings:
    """The content of run.json. With the corpus, it determines the run."""

    config: GPTConfig
    chi: int | None
    """The largest bond at the start; None for a dense model, and for a network without χ."""
    recipe_name: str
    recipe: Recipe
    seed: int
    corpus: CorpusRecord
    started_from: str | None = None
    teacher: TeacherRecord | None = None
    placement: Placement = field(default_factory=Placement)
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    """The precision of the training steps. The device on which a run begins replaces "auto"."""
    network: Network | None = None
    version: int = FORMAT_VERSION

    def with_precision_for(self, device: torch.device) -> "RunSettings":
        """At today's version, with a definite precision. Version 1 began in float32 on any CPU."""
        if self.precision != "auto":
            return replace(self, version=FORMAT_VERSION)
        wanted = self.recipe.bfloat16 and (self.version > 1 or device.type == "cuda")
        in_bfloat16 = wanted and has_native_bfloat16(device)
        return replace(
            self, precision="bfloat16" if in_bfloat16 else "float32", version=FORMAT_VERSION
        )

    def fresh_model(self, alphabet: Alphabet) -> PicoGPT:
        return fresh_model(
            self.config, alphabet, self.chi, self.recipe, self.seed, self.placement, self.network
        )

    @property
    def dense_parameters(self) -> int | None:
        """The size of a dense model, on which the recipe's decay depends; None for any other."""
        return None if self.chi or self.network else self.config.dense_parameters


@dataclass(frozen=True)
class Request:
    """The choices that a user stated. What is None or absent was left open."""

    chi: int | None = None
    dense: bool = False
    recipe_name: str | None = None
    seed: int | None = None
    start_from: Path | None = None
    teacher: Path | None = None
    architecture: dict[str, int] = field(default_factory=dict)
    """Fields of `GPTConfig`."""
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    """Fields of `Recipe`."""
    placement: dict[str, Any] = field(default_factory=dict)
    """Fields of `Placement`."""
    network: Network | None = None

    def with_flags(self, flags: Mapping[str, Any]) -> "Request":
        """With fields of `GPTConfig`, `Recipe` and `Placement`, each sorted into its place."""

        def of(kind: type) -> dict[str, Any]:
            return {each.name: flags[each.name] for each in fields(kind) if each.name in flags}

        return replace(
            self, architecture=of(GPTConfig), hyperparameters=of(Recipe), placement=of(Placement)
        )

    @property
    def names_a_model(self) -> bool:
        is_named = self.chi or self.dense or self.start_from or self.network
        return bool(is_named or "budget" in self.hyperparameters)

    @property
    def _origin(self) -> str | None:
        return None if self.start_from is None else str(locate(self.start_from).resolve())

    def new_settings(self, corpus: Corpus, start: PicoGPT | None) -> RunSettings:
        """The settings of a new run. `start` is the model at `start_from`."""
        name = self.recipe_name or "tuned"
        placement = Placement(**self.placement)
        if self.placement and (self.dense or self.network or start is not None):
            shaping = ", ".join(map(option, ("target", "modes", "sites")))
            raise InputError(
                f"{shaping} and {option('low_rank')} shape a new MPO model; leave them out with "
                f"{option('dense', True)}, {option('network')} or {option('start_from')}."
                + (" To give a trained model other layers, compress it first." if start else "")
            )
        network = self.network or (network_in(start) if start else None)
        if network and self.dense:
            raise InputError(
                f"The starting model has a network; leave {option('dense', True)} out."
            )
        if self.network and self.hyperparameters.get("budget"):
            sizes = asdict(start.config) if start else {"vocab_size": len(corpus.alphabet)}
            return self._sized_to_budget(sizes).new_settings(corpus, start)
        if start is None:
            config, chi = GPTConfig(len(corpus.alphabet), **self.architecture), self.chi
            if chi is None and "budget" in self.hyperparameters:
                chi = placement.chi_within(self.hyperparameters["budget"], config)
        else:
            config, chi = start.config, self.chi if network else largest_bond(start)
            self._require_architecture(
                config, chi, "The starting model", "leave that option out, or compress it first"
            )
        size = None if chi or network else config.dense_parameters
        recipe = default_recipe(name, size, start is not None).adjusted(**self.hyperparameters)
        teacher = record_teacher(self.teacher) if self.teacher else None
        seed = self.seed or 0
        origins = corpus.record, self._origin, teacher
        return RunSettings(config, chi, name, recipe, seed, *origins, placement, network=network)

    def _sized_to_budget(self, known: dict[str, int]) -> "Request":
        """For a network, the budget fixes the sizes at the start, and no bond adapts later."""
        assert self.network is not None
        recipe = dict(self.hyperparameters)
        stated = known | self.architecture
        config, chi = sizes_within(recipe.pop("budget"), self.network, stated, self.chi)
        sizes = {"width": config.width, "mlp_width": config.mlp_width}
        return replace(
            self, chi=chi, architecture=self.architecture | sizes, hyperparameters=recipe
        )

    def resumed_settings(self, stored: RunSettings, corpus: Corpus) -> RunSettings:
        """The settings of a stored run, if the request and the corpus agree with them."""
        remedy = f"resume without that option, or start a new run in another {option('out')}"
        if corpus.record.sha256 != stored.corpus.sha256:
            raise InputError(
                f"The run was trained on another corpus, {stored.corpus.name}; {remedy}."
            )
        if stored.network is not None and self.dense:
            raise InputError(f"The run has a network; {remedy}.")
        if self.network not in (None, stored.network):
            raise InputError(f"The run does not have this {option('network')}; {remedy}.")
        if stored.network and (budget := self.hyperparameters.get("budget")):
            request = replace(self, network=stored.network)
            known = asdict(stored.config)
            if not stored.started_from:
                del known["width"], known["mlp_width"]
            sized = request._sized_to_budget(known)
            subject = f"Unlike a model with {option('budget', budget)}, the run"
            sized._require_architecture(stored.config, stored.chi, subject, remedy)
            return sized.resumed_settings(stored, corpus)
        self._require_architecture(stored.config, stored.chi, "The run", remedy)
        fixed = self.hyperparameters | {"recipe": self.recipe_name, "seed": self.seed}
        free: dict[str, Any] = {name: fixed.pop(name) for name in FREE_ON_RESUMING if name in fixed}
        actual = dict(asdict(stored.recipe), recipe=stored.recipe_name, seed=stored.seed)
        require_agreement(fixed, actual, "The run", remedy)
        require_agreement(self.placement, asdict(stored.placement), "The run", remedy)
        origin = option("start_from")
        stated, began = (path and portable(path) for path in (self._origin, stored.started_from))
        require_agreement({origin: stated}, {origin: began}, "The run", remedy)
        teacher = record_teacher(self.teacher) if self.teacher else stored.teacher
        if teacher and (stored.teacher is None or teacher.sha256 != stored.teacher.sha256):
            raise InputError(f"The run did not have {self.teacher} as its teacher; {remedy}.")
        recipe = replace(stored.recipe, **free)
        return replace(stored, recipe=recipe, corpus=corpus.record, teacher=teacher)

    def _require_architecture(
        self, config: GPTConfig, chi: int | None, subject: str, remedy: str
    ) -> None:
        stated = dict(self.architecture, chi="dense" if self.dense else self.chi)
        require_agreement(stated, dict(asdict(config), chi=chi or "dense"), subject, remedy)


def largest_bond(model: PicoGPT) -> int | None:
    layers = [layer for layer in linear_layers(model).values() if isinstance(layer, MPOLinear)]
    return max((max(layer.bonds, default=1) for layer in layers), default=None)


def require_agreement(
    stated: dict[str, Any], actual: dict[str, Any], subject: str, remedy: str
) -> None:
    for name, value in stated.items():
        if value is not None and value != actual[name]:
            raise InputError(f"{subject} has {name} = {actual[name]}, not {value}; {remedy}.")
