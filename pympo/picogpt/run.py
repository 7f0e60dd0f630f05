"""A training run: its start, new or resumed, and the job that `fit` carries out."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from pympo.arguments.train import TrainArguments
from pympo.data.corpus import Corpus, CorpusRecord
from pympo.errors import InputError, option
from pympo.nn.discovery import count_parameters
from pympo.picogpt.architecture import Architecture
from pympo.picogpt.batches import CorpusWindows, require_trainable
from pympo.picogpt.files.store import read_model
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.settings import RunSettings, largest_bond, resumed_settings
from pympo.store.checkpoint import Checkpoint
from pympo.system.devices import Workers
from pympo.system.modes import deterministic
from pympo.system.products import has_native_bfloat16
from pympo.system.progress import remark
from pympo.training.adaptation import require_reachable_budget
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
        architecture: Architecture,
        corpus: Corpus,
        workers: Workers,
        is_resumed: bool,
    ) -> None:
        if is_resumed and folder.checkpoint_file.exists():
            model, start = architecture.restore(folder.checkpoint_file)
        else:
            model, start = architecture.first_model(settings, corpus), Checkpoint()
        self.settings = settings = settings.with_precision_for(workers.device)
        self.folder, self.workers, self.model = folder, workers, model.train()
        self.corpus, context = corpus, settings.config.context
        self.text = architecture.text(model, corpus, context)
        recipe = replace(settings.recipe, bfloat16=settings.precision == "bfloat16")
        require_trainable(self.text, recipe, workers.count)
        require_reachable_budget(model, recipe)
        record = settings.teacher
        teacher = architecture.open_teacher(record, model, context) if record else None
        windows = CorpusWindows(model, self.text, recipe, workers, settings.seed)
        self.job = Job(
            "Training",
            self.model,
            windows.after,
            NextToken(teacher, recipe.distillation),
            recipe,
            start,
            bond_batches=windows.for_bonds,
            measure=windows.measure,
            seed=settings.seed,
        )
        folder.prepare(settings, architecture, model, start.step)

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
        if settings.architecture:
            sizes = f"width {settings.config.width} and {settings.config.layers} blocks"
            remark(f"Architecture {settings.architecture}, with {sizes}")
        processes = f" in {workers.count} processes" if workers.count > 1 else ""
        in_bfloat16 = self.job.recipe.bfloat16 and has_native_bfloat16(workers.device)
        remark(f"{kind}: {count_parameters(self.model):,} parameters")
        remark(f"Corpus {settings.corpus.name}: {len(self.text):,} {self.text.unit}")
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
    folder: RunFolder,
    asked: TrainArguments,
    find_corpus: FindCorpus,
    workers: Workers,
    architecture: Architecture = Architecture(),  # noqa: B008 (it has no state)
) -> Iterator[Run]:
    """Lock a folder and prepare its run. An old run is deleted only once the new one can start."""
    with ExitStack() as stack:
        with workers.leader_first():
            if workers.is_leader:
                stack.enter_context(folder.locked())
            is_resumed = asked.resume and folder.settings_file.exists()
            find = _resumed if is_resumed else _new
            settings, corpus = find(folder, asked, find_corpus, architecture)
        run = Run(folder, settings, architecture, corpus, workers, is_resumed)
        workers.sum(0)  # every worker has read the folder before the leader changes it
        if workers.is_leader:
            if asked.force:
                folder.clear()
            corpus.keep(folder.path)
        yield run


def _new(
    folder: RunFolder, asked: TrainArguments, find_corpus: FindCorpus, architecture: Architecture
) -> tuple[RunSettings, Corpus]:
    out, sources = option("out"), (asked.start_from, asked.teacher, asked.architecture)
    if not asked.names_a_model:
        raise InputError(f"There is no run to resume in {folder.path}; name its folder with {out}.")
    if any(model and folder.holds(Path(model)) for model in sources):
        raise InputError(f"The run would replace the model it learns from; choose another {out}.")
    folder.require_room(resume=False, overwrite=asked.force)
    remembered = read_model(Path(asked.start_from)).corpus if asked.start_from else None
    corpus = find_corpus(remembered).bound_for(folder.path)
    return architecture.new_settings(asked, corpus), corpus


def _resumed(
    folder: RunFolder, asked: TrainArguments, find_corpus: FindCorpus, architecture: Architecture
) -> tuple[RunSettings, Corpus]:
    stored = folder.read_settings()
    corpus = find_corpus(stored.corpus.seen_from(folder.path)).bound_for(folder.path)
    teacher = architecture.record_teacher(asked.teacher) if asked.teacher else None
    settings = resumed_settings(asked, stored, corpus, teacher)
    if folder.weights_file and not folder.checkpoint_file.exists():
        start = "" if stored.architecture else f"{option('start_from', str(folder.path))} and "
        raise InputError(
            f"{folder.checkpoint_file} is missing, so the run cannot resume; "
            f"start a new one with {start}another {option('out')}."
        )
    return settings, corpus
