"""Carrying out the runs of a grid, each in a folder of its own."""

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache
from operator import attrgetter
from pathlib import Path

import torch

from pympo.api.train import train
from pympo.compression.fitting import apply_fits
from pympo.compression.uniform import Plan, fit_as_planned
from pympo.data.corpus import Corpus, CorpusRecord
from pympo.data.scoring import tokens_per_pass
from pympo.errors import InputError, option
from pympo.picogpt.batches import Text, require_trainable
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import read_model
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.settings import FREE_ON_RESUMING, RunSettings, as_keywords
from pympo.picogpt.teacher import open_teacher
from pympo.store.checkpoint import require_same_request
from pympo.study.flags import all_flags
from pympo.study.grid import Trial
from pympo.study.summary import Summary, read_summary, summarise, write_summary
from pympo.system.devices import Workers, describe_device
from pympo.training.objectives import NextToken
from pympo.training.trainer import Trainer


class Runner:
    """A run is finished once its folder has a summary."""

    def __init__(
        self, path: Path, trials: Sequence[Trial], corpus: Corpus, device: torch.device
    ) -> None:
        self._path, self._corpus, self._workers = path, corpus, Workers(device)
        folders = sorted(map(RunFolder, path.glob("*/")), key=_finished_first)
        self._stored = {each.path: run for each in folders if (run := _stored(each)) is not None}
        self._folders: dict[str, RunFolder] = {}
        for trial in trials:  # a dense run comes before those that start from it
            self._folders[trial.name] = self._find(trial, trials)
        self._chis = {trial.chi for trial in trials if trial.chi}
        self._seconds_per_window = cache(self._measure_window)
        tokens = corpus.tokens(corpus.alphabet)
        self._require_same_corpus()
        for trial in trials:
            text = Text.of_characters(tokens, trial.settings.config.context, len(corpus.alphabet))
            require_trainable(text, trial.settings.recipe, 1)
            self._require_same_run(trial)

    def folder(self, trial: Trial) -> RunFolder:
        return self._folders[trial.name]

    def is_finished(self, trial: Trial) -> bool:
        return self.folder(trial).summary_file.exists()

    def steps_left(self, trial: Trial) -> int:
        if self.is_finished(trial):
            return 0
        checkpoint = self.folder(trial).checkpoint_file
        done = read_model(checkpoint).step if checkpoint.exists() else 0
        return trial.settings.recipe.steps - done

    def seconds_for(self, trial: Trial, steps: int) -> float:
        """An estimate, from a trial pass of such a model. Validation costs a third of training."""
        recipe = trial.settings.recipe
        windows = steps * (recipe.batch_size + recipe.eval_windows / recipe.eval_every / 3)
        return windows * self._seconds_per_window(replace(trial.settings, seed=0)) if steps else 0.0

    def _measure_window(self, settings: RunSettings) -> float:
        """The seconds for one window."""
        model, context = settings.fresh_model(self._corpus.alphabet), settings.config.context
        teacher = open_teacher(settings.teacher, model) if settings.teacher else None
        two_steps = replace(settings.recipe, steps=2, warmup=0, budget=0)
        trainer = Trainer(model, two_steps, NextToken(teacher), self._workers)
        at_once = settings.recipe.micro_batch or tokens_per_pass(self._workers.device) // context
        windows = torch.zeros(max(1, min(at_once, settings.recipe.batch_size)), context)
        trainer.step([(windows, windows)]).loss.item()  # the first step allocates
        start = time.perf_counter()
        trainer.step([(windows, windows)]).loss.item()  # reading it waits for a GPU
        return (time.perf_counter() - start) / len(windows)

    def finish(self, trial: Trial, compile: bool = False) -> None:
        """Start or resume a run, take it to its end, and store its summary."""
        folder, arguments = self.folder(trial), vars(trial.arguments)
        if trial.source is not None and not folder.settings_file.exists():
            arguments = arguments | {"chi": None, "start_from": self._compress(trial, trial.source)}
        elif trial.source is not None:
            arguments = {}  # the run remembers its start, even if the sweep has moved
        device = self._workers.device
        arguments = arguments | {"data": self._corpus, "out": folder.path, "device": device}
        arguments |= {"resume": True, "compile": compile}
        train(**arguments)
        with folder.locked():
            summary = replace(
                summarise(folder, self._chis),
                family=trial.family,
                chi=trial.chi,
                flags=trial.flags,
                placement=trial.settings.placement,
                machine=describe_device(device),
            )
            write_summary(folder.summary_file, summary)

    def _compress(self, trial: Trial, source: Trial) -> Path:
        """Store the TT-SVD of the dense run as the trial's start."""
        dense = self.folder(source)
        if not self.is_finished(source):
            raise InputError(f"Fine-tuning starts from {dense.path}; let that run finish first.")
        if not dense.model_file.exists():
            raise InputError(
                f"Fine-tuning starts from {dense.model_file}, which is missing; "
                f"restore it, or move {dense.path} away to train it again."
            )
        model = read_model(dense.path).model
        layouts = trial.settings.placement.layouts(model)
        apply_fits(model, fit_as_planned({w: Plan(layouts[w], trial.chi) for w in layouts}))
        return self.folder(trial).write_start(StoredModel(model, self._corpus.record))

    def _find(self, trial: Trial, trials: Sequence[Trial]) -> RunFolder:
        """Return the folder that stores the trial's settings under any name, or else its own."""
        own = self._path / trial.name
        taken = {self._path / other.name for other in trials if other is not trial}
        taken |= {folder.path for folder in self._folders.values()}
        free = (path for path in self._stored if path not in taken)
        return RunFolder(next((p for p in free if p == own or self._holds(p, trial)), own))

    def _holds(self, path: Path, trial: Trial) -> bool:
        stored, wanted = self._stored[path], trial.settings
        shared = attrgetter("recipe_name", "seed", "network")
        if shared(stored) != shared(wanted):
            return False
        if isinstance(stored, Summary):
            label = attrgetter("family", "chi", "flags")
            return label(stored) == label(trial)
        if (all_flags(stored), stored.chi) != (all_flags(wanted), wanted.chi):
            return False
        if trial.source is None:
            return stored.started_from is None
        return _was_compressed_from(
            RunFolder(path).start_file, self.folder(trial.source).model_file
        )

    def _require_same_corpus(self) -> None:
        for path, stored in self._stored.items():
            if stored.corpus.sha256 != self._corpus.record.sha256:
                raise InputError(
                    f"{path} was trained on another corpus; choose another {option('out')}."
                )

    def _require_same_run(self, trial: Trial) -> None:
        """A folder of the trial's name may have been trained under other defaults."""
        folder, wanted = self.folder(trial), trial.settings
        if (stored := self._stored.get(folder.path)) is None:
            return
        found = asdict(stored.recipe) | asdict(stored.config)
        asked = asdict(wanted.recipe) | asdict(wanted.config)
        fixed = {name: value for name, value in asked.items() if name not in FREE_ON_RESUMING}
        remedy = f"choose another {option('out')}"
        require_same_request(as_keywords(fixed), as_keywords(found), str(folder.path), remedy)


def stored_corpus(path: Path) -> CorpusRecord | None:
    """That of the runs which a sweep's folder already has."""
    runs = (_stored(RunFolder(folder)) for folder in sorted(path.glob("*/")))
    return next((run.corpus for run in runs if run is not None), None)


def _finished_first(folder: RunFolder) -> tuple[bool, Path]:
    return not folder.summary_file.exists(), folder.path


def _was_compressed_from(start: Path, dense: Path) -> bool:
    """Compression leaves the layer norms as they are, so they identify the dense run."""
    if not (start.exists() and dense.exists()):
        return False
    ours, theirs = (read_model(file).model.final_norm.weight for file in (start, dense))
    return torch.equal(ours, theirs)


def _stored(folder: RunFolder) -> Summary | RunSettings | None:
    if folder.summary_file.exists():
        return read_summary(folder.summary_file)
    return folder.read_settings() if folder.settings_file.exists() else None
