"""Starting, saving and resuming a run."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace as updated
from functools import partial
from pathlib import Path

from torch import Tensor

from pympo.data.corpus import Corpus, CorpusRecord
from pympo.errors import InputError, PympoError, option
from pympo.nn.networked import network_in, to_network
from pympo.nn.swap import decompress, free_gauge
from pympo.picogpt.curves import plot_curves
from pympo.picogpt.files.models import read_model
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.loop import after_diverging, require_trainable, train
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.settings import Request, RunSettings
from pympo.picogpt.teacher import open_teacher
from pympo.system.atomic import write_atomically
from pympo.system.devices import Workers
from pympo.system.modes import deterministic
from pympo.system.signals import deferred_signals
from pympo.system.threads import using_threads
from pympo.training.distillation import is_rounded
from pympo.training.monitor import Callback, Monitor
from pympo.training.objectives import NextToken
from pympo.training.saving import Saver
from pympo.training.trainer import Trainer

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
        compile: bool = False,
    ) -> None:
        settings = settings.with_precision_for(workers.device)
        self.folder, self.settings, self.workers = folder, settings, workers
        self.tokens = corpus.tokens(start.model.alphabet)
        require_trainable(self.tokens, settings.config.context, settings.recipe, workers.count)
        teacher = open_teacher(settings.teacher, start.model) if settings.teacher else None
        self.model, objective = start.model, NextToken(teacher, settings.recipe.distillation)
        recipe = updated(settings.recipe, bfloat16=settings.precision == "bfloat16")
        self.trainer = Trainer(
            self.model, recipe, objective, workers, seed=settings.seed, compile=compile
        )
        try:
            self.trainer.resume(start.step, start.optimiser)
        except InputError as error:
            raise InputError(
                f"{folder.checkpoint_file} is damaged. {error} Restore it from a copy, or start "
                f"anew with {option('start_from', str(folder.path))} and another {option('out')}."
            ) from error
        self.history = folder.read_metrics(start.step) if start.step else []

    @property
    def is_finished(self) -> bool:
        return self.trainer.steps_done >= self.settings.recipe.steps

    def execute(self, on_step: Callback, monitor: Monitor | None = None) -> int | None:
        """Train to the end. Ctrl-C or SIGTERM saves early, and then its number is returned."""
        is_leader = self.workers.is_leader
        began = time.perf_counter() - (self.history[-1]["seconds"] if self.history else 0)
        with (
            deferred_signals() as received,
            using_threads(),
            deterministic(self.workers.device),
            Saver(self.workers.device) as saver,
        ):
            if is_leader:
                self.folder.write_settings(self.settings)
                self.folder.write_metrics(self.history)
                self._save(saver)
            for step in train(
                self.trainer, self.model, self.tokens, self.settings.seed, received, monitor
            ):
                metrics = step.metrics | {"seconds": round(step.ended - began, 3)}
                self.history.append(metrics)
                if is_leader:
                    self.folder.append_metrics(metrics)
                    if step.is_last or step.number % self.settings.recipe.save_every == 0:
                        self._save(saver)
                    on_step(metrics)
            if is_leader:
                write_atomically(self.folder.curves_file, plot_curves(self.history))
        return None if self.is_finished else next(iter(received), signal.SIGTERM)

    def _save(self, saver: Saver) -> None:
        write = partial(self._write_checkpoint, self.trainer.steps_done)
        saver.save(write, self.model.state_dict(), self.trainer.optimiser.state())

    def _write_checkpoint(
        self, step: int, weights: dict[str, Tensor], moments: dict[str, Tensor]
    ) -> None:
        model = PicoGPT.from_state_dict(self.model.config, self.model.alphabet, weights)
        if not all(parameter.isfinite().all() for parameter in model.parameters()):
            raise PympoError(f"The weights are not finite after step {step}. {after_diverging()}")
        self.folder.write_checkpoint(StoredModel(model, self.settings.corpus, step, moments))


@contextmanager
def open_run(
    path: Path,
    request: Request,
    find_corpus: FindCorpus,
    workers: Workers,
    *,
    resume: bool = False,
    replace: bool = False,
    compile: bool = False,
) -> Iterator[Run]:
    """Lock a folder and prepare its run. An old run is deleted only once the new one can start."""
    folder = RunFolder(path)
    with ExitStack() as stack:
        with workers.leader_first():
            if workers.is_leader:
                stack.enter_context(folder.locked())
            if resume and folder.settings_file.exists():
                plan = _resumed(folder, request, find_corpus)
            else:
                _require_room(folder, request, replace)
                plan = _new(folder, request, find_corpus)
        run = Run(folder, *plan, workers, compile)
        if replace and workers.is_leader:
            folder.clear()
        if workers.is_leader:
            plan[2].keep(folder.path)
        yield run


def _require_room(folder: RunFolder, request: Request, replace: bool) -> None:
    path, out = folder.path, option("out")
    if not request.names_a_model:
        raise InputError(f"There is no run to resume in {path}; name its folder with {out}.")
    if folder.is_used() and not folder.settings_file.exists():
        raise InputError(f"{path} holds a model or metrics but no run.json; choose another {out}.")
    if any(model and folder.holds(model) for model in (request.start_from, request.teacher)):
        raise InputError(f"The run would replace the model it learns from; choose another {out}.")
    if folder.is_used() and not replace:
        raise InputError(
            f"{path} already holds a run; continue it with {option('resume', True)}, "
            f"choose another {out}, or replace it with {option('force', True)}."
        )


def _new(
    folder: RunFolder, request: Request, find_corpus: FindCorpus
) -> tuple[RunSettings, StoredModel, Corpus]:
    origin = None if request.start_from is None else _read_start(request.start_from)
    corpus = find_corpus(origin.corpus if origin else None).bound_for(folder.path)
    settings = request.new_settings(corpus, origin.model if origin else None)
    return settings, _first_checkpoint(settings, corpus), corpus


def _resumed(
    folder: RunFolder, request: Request, find_corpus: FindCorpus
) -> tuple[RunSettings, StoredModel, Corpus]:
    stored = folder.read_settings()
    corpus = find_corpus(stored.corpus.seen_from(folder.path)).bound_for(folder.path)
    settings = request.resumed_settings(stored, corpus)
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
    return updated(stored, model=free_gauge(stored.model)) if is_rounded(stored.model) else stored


def _first_checkpoint(settings: RunSettings, corpus: Corpus) -> StoredModel:
    if settings.started_from is not None:
        model = _read_start(Path(settings.started_from)).model
        if settings.network and (settings.chi or settings.network != network_in(model)):
            model = to_network(decompress(model), settings.network, settings.chi)
        return StoredModel(model)
    return StoredModel(settings.fresh_model(corpus.alphabet))
