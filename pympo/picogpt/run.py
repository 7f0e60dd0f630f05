"""A training run of a PicoGPT: its start, new or resumed, and the job that `fit` carries out."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from pympo.arguments.train import TrainArguments
from pympo.data.corpus import Corpus, CorpusRecord
from pympo.errors import InputError, option
from pympo.nn.conversion import decompress, free_gauge
from pympo.nn.discovery import count_parameters
from pympo.nn.networked import network_in, to_network
from pympo.picogpt.batches import CorpusWindows, require_trainable
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import read_model
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.settings import (
    RunSettings,
    largest_bond,
    new_settings,
    resumed_settings,
)
from pympo.picogpt.teacher import open_teacher
from pympo.store.checkpoint import Checkpoint
from pympo.system.devices import Workers
from pympo.system.modes import deterministic
from pympo.system.products import has_native_bfloat16
from pympo.system.progress import remark
from pympo.training.adaptation import require_reachable_budget
from pympo.training.distillation import is_rounded
from pympo.training.fit import Job, fit
from pympo.training.monitor import Metrics, Monitor
from pympo.training.objectives import NextToken

FindCorpus = Callable[[CorpusRecord | None], Corpus]
"""Gives the corpus to train on, told the one that the run or its starting model remembers."""


class Run:
    """A run that is ready to go on from its last save. `open_run` makes one."""

    def __init__(
        self,
        folder: RunFolder,
        settings: RunSettings,
        start: StoredModel,
        corpus: Corpus,
        workers: Workers,
    ) -> None:
        self.settings = settings = settings.with_precision_for(workers.device)
        self.folder, self.workers, self.model = folder, workers, start.model.train()
        self.tokens = corpus.tokens(self.model.alphabet)
        recipe = replace(settings.recipe, bfloat16=settings.precision == "bfloat16")
        require_trainable(self.tokens, settings.config.context, recipe, workers.count)
        require_reachable_budget(self.model, recipe)
        teacher = open_teacher(settings.teacher, self.model) if settings.teacher else None
        windows = CorpusWindows(self.model, self.tokens, recipe, workers, settings.seed)
        self.job = Job(
            "Training",
            self.model,
            windows.after,
            NextToken(teacher, recipe.distillation),
            recipe,
            Checkpoint(step=start.step, optimiser=start.optimiser),
            bond_batches=windows.for_bonds,
            measure=windows.measure,
            seed=settings.seed,
        )
        folder.prepare(settings, self.model.alphabet, start.step)

    def finish(self, monitor: Monitor | None = None, compile: bool = False) -> Metrics:
        """Train to the end, and return the last step's metrics."""
        self._announce()
        with deterministic(self.workers.device):
            last = fit(self.job, self.folder, self.workers, monitor, compile)
        return last or self.folder.history[-1]

    def _announce(self) -> None:
        settings, workers, chi = self.settings, self.workers, largest_bond(self.model)
        kind = f"MPO model with bonds up to {chi}" if chi else "Dense model"
        if network := settings.network:
            bond = f" of bonds up to {settings.chi}" if settings.chi else ""
            kind = f"Model of width {settings.config.width} with a {network.name} network{bond}"
        processes = f" in {workers.count} processes" if workers.count > 1 else ""
        in_bfloat16 = self.job.recipe.bfloat16 and has_native_bfloat16(workers.device)
        remark(f"{kind}: {count_parameters(self.model):,} parameters")
        remark(f"Corpus {settings.corpus.name}: {len(self.tokens):,} characters")
        remark(
            f"Recipe {settings.recipe_name}: {settings.recipe.steps:,} steps of "
            f"{settings.recipe.batch_size} × {settings.config.context} tokens, on "
            f"{workers.device.type}{processes}{' with bfloat16' * in_bfloat16}, "
            f"into {self.folder.path}"
        )
        if self.job.recipe.bfloat16 and not in_bfloat16:
            remark("The run began in bfloat16, which this device lacks; it goes on in float32.")


@contextmanager
def open_run(
    folder: RunFolder, asked: TrainArguments, find_corpus: FindCorpus, workers: Workers
) -> Iterator[Run]:
    """Lock a folder and prepare its run. An old run is deleted only once the new one can start."""
    with ExitStack() as stack:
        with workers.leader_first():
            if workers.is_leader:
                stack.enter_context(folder.locked())
            is_resumed = asked.resume and folder.settings_file.exists()
            settings, start, corpus = (_resumed if is_resumed else _new)(folder, asked, find_corpus)
        run = Run(folder, settings, start, corpus, workers)
        workers.sum(0)  # every worker has read the folder before the leader changes it
        if workers.is_leader:
            if asked.force:
                folder.clear()
            corpus.keep(folder.path)
        yield run


def _new(
    folder: RunFolder, asked: TrainArguments, find_corpus: FindCorpus
) -> tuple[RunSettings, StoredModel, Corpus]:
    out = option("out")
    if not asked.names_a_model:
        raise InputError(f"There is no run to resume in {folder.path}; name its folder with {out}.")
    if any(model and folder.holds(Path(model)) for model in (asked.start_from, asked.teacher)):
        raise InputError(f"The run would replace the model it learns from; choose another {out}.")
    folder.require_room(resume=False, overwrite=asked.force)
    origin = None if asked.start_from is None else _read_start(Path(asked.start_from))
    corpus = find_corpus(origin.corpus if origin else None).bound_for(folder.path)
    settings = new_settings(asked, corpus, origin.model if origin else None)
    return settings, _first_checkpoint(settings, corpus), corpus


def _resumed(
    folder: RunFolder, asked: TrainArguments, find_corpus: FindCorpus
) -> tuple[RunSettings, StoredModel, Corpus]:
    stored = folder.read_settings()
    corpus = find_corpus(stored.corpus.seen_from(folder.path)).bound_for(folder.path)
    settings = resumed_settings(asked, stored, corpus)
    if folder.checkpoint_file.exists():
        return settings, read_model(folder.checkpoint_file), corpus
    if folder.model_file.exists():
        raise InputError(
            f"{folder.checkpoint_file} is missing, so the run cannot resume; "
            f"start a new one with {option('start_from', str(folder.path))} "
            f"and another {option('out')}."
        )
    return settings, _first_checkpoint(settings, corpus), corpus


def _read_start(path: Path) -> StoredModel:
    """Integers cannot learn, so the weights of a rounded model become floats again."""
    stored = read_model(path)
    return replace(stored, model=free_gauge(stored.model)) if is_rounded(stored.model) else stored


def _first_checkpoint(settings: RunSettings, corpus: Corpus) -> StoredModel:
    if settings.started_from is not None:
        model = _read_start(Path(settings.started_from)).model
        if settings.network and (settings.chi or settings.network != network_in(model)):
            model = to_network(decompress(model), settings.network, settings.chi)
        return StoredModel(model)
    return StoredModel(settings.fresh_model(corpus.alphabet))
