"""All that a report needs of a finished run, in one small file: `Summary` as JSON."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pympo.api.models import open_model
from pympo.data.corpus import CorpusRecord
from pympo.data.scoring import Score
from pympo.nn.discovery import count_parameters
from pympo.picogpt.config import GPTConfig, Sizes
from pympo.picogpt.curves import training_curve
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.placement import Placement
from pympo.picogpt.settings import RunSettings
from pympo.store import migrations
from pympo.store.names import portable
from pympo.store.records import read_record, reading
from pympo.study.flags import Flags, all_flags, non_default_flags, short_hash
from pympo.study.grid import Family
from pympo.study.weights import Weights, dense_weights, mpo_weights, rounded
from pympo.system.atomic import write_atomically
from pympo.tensor.networks.description import NETWORKS, Network
from pympo.training.recipes import Recipe

FORMAT_VERSION = 3
_USUAL_CHIS = {2, 4, 8, 16, 32, 64}


@dataclass(frozen=True)
class Curve:
    steps: list[float]
    values: list[float]

    def __post_init__(self) -> None:
        if not self.steps or len(self.steps) != len(self.values):
            raise ValueError("a curve needs a value for each of its steps")


@dataclass(frozen=True)
class Summary:
    family: Family
    chi: int | None
    """The bond of an MPO model, or of the one whose size it matches. A network's is a flag."""
    flags: Flags
    """What sets the run apart from the plain recipe."""
    recipe_name: str
    recipe: Recipe
    config: Sizes
    placement: Placement
    seed: int
    corpus: CorpusRecord
    """With the file's name and not its path."""
    parameters: int
    score: Score
    """On the whole validation split."""
    seconds: float
    machine: str | None
    training_loss: Curve
    """Averaged down to 100 points."""
    validation_loss: Curve
    validation_accuracy: Curve
    weights: Weights
    """Each layer's layout and spectra, scaled to norm 1; if dense, also its errors of TT-SVD."""
    random_weights: Weights | None
    """For a dense model, the same of normally distributed weights."""
    precision: str = "auto"
    """Of the steps, as the device settled it. Like `machine`, it does not set a run apart."""
    network: Network | None = None
    version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        if self.parameters < 1 or (self.chi is not None and self.chi < 1):
            raise ValueError("its size and its bond must be positive")


def summarise(folder: RunFolder, chis: Iterable[int] = ()) -> Summary:
    """Summarise a finished run. A dense PicoGPT is also decomposed, at `chis` and 2, 4, … 64."""
    settings, model = folder.read_settings(), open_model(folder.path)[0]
    history = folder.read_metrics(settings.recipe.steps)
    with reading(folder.metrics_file):
        last, scored = history[-1], [metrics for metrics in history if "val_loss" in metrics]
        score = Score(last["val_loss"], last["val_accuracy"], int(last["val_tokens"]))
        training = Curve(*([rounded(x) for x in axis] for axis in training_curve(history, 100)))
        loss, accuracy = (
            Curve([m["step"] for m in scored], [rounded(m[key]) for m in scored])
            for key in ("val_loss", "val_accuracy")
        )
    is_dense, chis = settings.dense_parameters is not None, _USUAL_CHIS.union(chis)
    weights = dense_weights(model, chis) if is_dense else mpo_weights(model)
    flags = _flags(settings)
    return Summary(
        family="network" if settings.network else _family(settings.chi, flags, weights),
        chi=None if settings.network else settings.chi,
        flags=flags,
        recipe_name=settings.recipe_name,
        recipe=settings.recipe,
        config=settings.config,
        placement=settings.placement,
        seed=settings.seed,
        corpus=settings.corpus.without_paths(),
        parameters=count_parameters(model),
        score=score,
        seconds=last["seconds"],
        machine=None,
        training_loss=training,
        validation_loss=loss,
        validation_accuracy=accuracy,
        weights=weights,
        random_weights=dense_weights(model, chis, random=True) if is_dense else None,
        precision=settings.precision,
        network=settings.network,
    )


def _family(chi: int | None, flags: Flags, weights: Weights) -> Family:
    """The family of a run that `pympo train` made outside a sweep."""
    if chi is None:
        return "dense"
    if weights.layers and all(layer.is_low_rank for layer in weights.layers):
        return "rank"
    return "budget" if "budget" in flags else "finetuned" if "from" in flags else "mpo"


def _flags(settings: RunSettings) -> Flags:
    flags = all_flags(settings)
    if start := settings.started_from:  # the hash tells apart files of one name
        flags["from"] = f"{Path(start).name}#{short_hash(portable(start))}"
    if (network := settings.network) and network != NETWORKS.get(network.name):
        flags["network"] = f"{network.name}#{short_hash(repr(network))}"
    if network and settings.chi:
        flags["chi"] = str(settings.chi)
    return non_default_flags(flags, settings.recipe_name, settings.dense_parameters)


def write_summary(path: Path, summary: Summary) -> None:
    """One line for each field."""
    lines = (f' "{name}": {json.dumps(value)}' for name, value in asdict(summary).items())
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_summary(path: Path) -> Summary:
    remedy = "Delete it, and repeat the sweep: a run that still has its model is not trained again."
    migrate = partial(migrations.run_summary, non_default_flags=_non_default_flags)
    return read_record(Summary, path, FORMAT_VERSION, migrate, remedy)


def _non_default_flags(summary: dict[str, Any], is_dense: bool) -> Flags:
    size = GPTConfig(**summary["config"]).dense_parameters if is_dense else None
    return non_default_flags(summary["flags"], summary["recipe_name"], size)
