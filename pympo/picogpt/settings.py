"""What a run was asked to do, and how that becomes its settings."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

from pympo.arguments.train import TrainArguments
from pympo.data.alphabet import Alphabet
from pympo.data.corpus import Corpus, CorpusRecord
from pympo.errors import InputError, option
from pympo.nn.discovery import linear_layers
from pympo.nn.layers import MPOLinear
from pympo.nn.networked import network_in
from pympo.picogpt.config import GPTConfig, Sizes
from pympo.picogpt.initialisation import fresh_model
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.placement import Placement
from pympo.picogpt.sizing import sizes_within
from pympo.picogpt.teacher import TeacherRecord, record_teacher
from pympo.store.checkpoint import require_same_request
from pympo.store.names import Name, locate, portable
from pympo.system.locations import is_absolute
from pympo.system.products import has_native_bfloat16
from pympo.tensor.networks.description import Network
from pympo.training.recipes import Recipe, default_recipe

FORMAT_VERSION = 4
FREE_ON_RESUMING = ("micro_batch", "save_every")
"""Fields of a recipe that change how a run is carried out, and not what it finds."""


@dataclass(frozen=True)
class RunSettings:
    """The content of run.json. With the corpus, it determines the run."""

    config: Sizes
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
    architecture: str | None = None
    """The name of a Hugging Face model, or of its folder. None is a PicoGPT."""
    version: int = FORMAT_VERSION

    @property
    def gpt_config(self) -> GPTConfig:
        return GPTConfig(**asdict(self.config))

    def with_precision_for(self, device: torch.device) -> "RunSettings":
        """Replace "auto" by the precision that the recipe gets on this device."""
        if self.precision != "auto":
            return self
        in_bfloat16 = self.recipe.bfloat16 and has_native_bfloat16(device)
        return replace(self, precision="bfloat16" if in_bfloat16 else "float32")

    def fresh_model(self, alphabet: Alphabet) -> PicoGPT:
        layers = self.placement, self.network
        return fresh_model(self.gpt_config, alphabet, self.chi, self.recipe, self.seed, *layers)

    @property
    def dense_parameters(self) -> int | None:
        """The size of a dense PicoGPT, on which the recipe's decay depends; otherwise None."""
        is_other = self.chi or self.network or self.architecture
        return None if is_other else self.gpt_config.dense_parameters


def stated_placement(asked: TrainArguments, starts_from_model: bool) -> Placement:
    placement = Placement(**asked.stated(Placement))
    if asked.stated(Placement) and (asked.dense or asked.network or starts_from_model):
        shaping = ", ".join(map(option, ("target", "modes", "sites")))
        raise InputError(
            f"{shaping} and {option('low_rank')} shape a new MPO model; leave them out with "
            f"{option('dense', True)}, {option('network')} or {option('start_from')}."
            + " To give a trained model other layers, compress it first."
            * starts_from_model
        )
    return placement


def new_settings(asked: TrainArguments, corpus: Corpus, start: PicoGPT | None) -> RunSettings:
    """The settings of a new PicoGPT's run. `start` is the model at `start_from`."""
    name, placement = asked.recipe or "tuned", stated_placement(asked, start is not None)
    network = asked.network or (network_in(start) if start else None)
    if network and asked.dense:
        raise InputError(f"The starting model has a network; leave {option('dense', True)} out.")
    if asked.network and asked.budget:
        sizes = asdict(start.config) if start else {"vocab_size": len(corpus.alphabet)}
        return new_settings(_sized_to_budget(asked, sizes), corpus, start)
    if start is None:
        config, chi = GPTConfig(len(corpus.alphabet), **asked.stated(GPTConfig)), asked.chi
        if chi is None and asked.budget:
            chi = placement.chi_within(asked.budget, config)
    else:
        config, chi = start.config, asked.chi if network else largest_bond(start)
        remedy = "leave that option out, or compress it first"
        _require_architecture(asked, config, chi, "The starting model", remedy)
    size = None if chi or network else config.dense_parameters
    recipe = default_recipe(name, size, start is not None).adjusted(**asked.stated(Recipe))
    teacher = record_teacher(Path(asked.teacher)) if asked.teacher else None
    origins = corpus.record, _origin(asked), teacher
    return RunSettings(
        config, chi, name, recipe, asked.seed or 0, *origins, placement, network=network
    )


def resumed_settings(
    asked: TrainArguments, stored: RunSettings, corpus: Corpus, teacher: TeacherRecord | None
) -> RunSettings:
    """The settings of a stored run, if the arguments, corpus and teacher agree with them."""
    remedy = f"resume without that option, or start a new run in another {option('out')}"
    if corpus.record.sha256 != stored.corpus.sha256:
        raise InputError(f"The run was trained on another corpus, {stored.corpus.name}; {remedy}.")
    if stored.network is not None and asked.dense:
        raise InputError(f"The run has a network; {remedy}.")
    if asked.network not in (None, stored.network):
        raise InputError(f"The run does not have this {option('network')}; {remedy}.")
    subject = "The run"
    if stored.network and asked.budget:
        known = asdict(stored.config)
        if not stored.started_from:
            del known["width"], known["mlp_width"]
        subject = f"Unlike a model with {option('budget', asked.budget)}, the run"
        asked = _sized_to_budget(replace(asked, network=stored.network), known)
    _require_architecture(asked, stored.config, stored.chi, subject, remedy)
    origin, began = (path and portable(path) for path in (_origin(asked), stored.started_from))
    others = {"recipe": asked.recipe, "seed": asked.seed, "start_from": origin}
    others["architecture"] = architecture_name(asked.architecture) if asked.architecture else None
    fixed = asked.stated(Recipe) | asked.stated(Placement)
    fixed |= {name: value for name, value in others.items() if value is not None}
    free = {name: fixed.pop(name) for name in FREE_ON_RESUMING if name in fixed}
    actual = asdict(stored.recipe) | asdict(stored.placement)
    actual |= {"recipe": stored.recipe_name, "seed": stored.seed, "start_from": began}
    actual["architecture"] = stored.architecture or "PicoGPT"
    require_same_request(as_keywords(fixed), as_keywords(actual), "The run", remedy)
    teacher = teacher or stored.teacher
    if teacher and (stored.teacher is None or teacher.sha256 != stored.teacher.sha256):
        raise InputError(f"The run did not have {asked.teacher} as its teacher; {remedy}.")
    recipe = replace(stored.recipe, **free)
    return replace(stored, recipe=recipe, corpus=corpus.record, teacher=teacher)


def as_keywords(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Fields of a run's settings, by the names that they have as arguments of `train`."""
    keywords = {each.stored: name for name, each in TrainArguments.declared()}
    return {keywords.get(name, name): value for name, value in settings.items()}


def architecture_name(name: Name) -> str:
    """A name on the hub, or a folder's own name without its path."""
    is_local = not isinstance(name, str) or Path(name).exists() or is_absolute(name)
    return Path(name).resolve().name if is_local else str(name)


def _origin(asked: TrainArguments) -> str | None:
    return None if asked.start_from is None else str(locate(asked.start_from).resolve())


def _sized_to_budget(asked: TrainArguments, known: dict[str, int]) -> TrainArguments:
    """For a network, the budget fixes the sizes at the start, and no bond adapts later."""
    assert asked.budget is not None
    stated = known | asked.stated(GPTConfig)
    config, chi = sizes_within(asked.budget, asked.network, stated, asked.chi)
    return replace(asked, chi=chi, budget=None, width=config.width, mlp_width=config.mlp_width)


def _require_architecture(
    asked: TrainArguments, config: Sizes, chi: int | None, subject: str, remedy: str
) -> None:
    bond = {"chi": asked.chi or "dense"} if asked.chi or asked.dense else {}
    actual = asdict(config) | {"chi": chi or "dense"}
    require_same_request(asked.stated(GPTConfig) | bond, actual, subject, remedy)


def largest_bond(model: nn.Module) -> int | None:
    layers = [layer for layer in linear_layers(model).values() if isinstance(layer, MPOLinear)]
    return max((max(layer.bonds, default=1) for layer in layers), default=None)
