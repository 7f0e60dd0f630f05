"""`pympo.train`, which `pympo train` calls."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from pympo.arguments.base import verb
from pympo.arguments.train import TrainArguments
from pympo.data.corpora import find_corpus
from pympo.data.scoring import Score
from pympo.nn.discovery import fingerprint
from pympo.picogpt.architecture import Architecture
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import write_model
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.run import Run, open_run
from pympo.picogpt.settings import architecture_name
from pympo.store.names import Name
from pympo.system.devices import Workers, choose_device, running
from pympo.training.monitor import Monitor


@dataclass(frozen=True)
class TrainedModel:
    model: Any = field(repr=False)
    """A `PicoGPT` or a transformers model, on the device that trained it."""
    score: Score
    """On the whole validation split."""
    folder: Path
    run: Run = field(repr=False)


@verb(TrainArguments)
def train(asked: TrainArguments) -> TrainedModel:
    """Train a language model in the folder `out`, exactly as `pympo train` does.

    It is a PicoGPT, which reads characters, unless `architecture` names another kind of model.
    Say what to train with `chi`, `dense`, `network`, `budget` or `start_from`, or continue a run
    with `resume` and `out`. A keyword left at None takes the recipe's value. Ctrl-C saves the run.
    A PicoGPT in memory, as `start_from` or `teacher`, is copied into the folder.

    Returns:
        An object with the trained `model`, the run's `folder`, and the `score` on the whole
        validation split, which has `loss`, `accuracy` and `tokens`.

    Example:
        >>> import tempfile, pympo
        >>> with tempfile.TemporaryDirectory() as out:
        ...     tiny = dict(width=16, heads=2, layers=1, context=16)
        ...     result = pympo.train(chi=4, data="python-docs", out=out, steps=20, **tiny)
        >>> result.score.loss < 5
        True
        >>> len(pympo.generate(result.model, "The ", 10))
        14
    """
    path = asked.out or _default_folder(asked)
    monitor = Monitor(asked.callback, asked.tensorboard, path)
    corpus = partial(
        find_corpus, data=asked.data, **asked.reading, may_fall_back=not asked.start_from
    )
    with (
        running(choose_device(asked.device), asked.threads, asked.progress) as workers,
        _on_disk(asked.start_from, path, workers) as start,
        _on_disk(asked.teacher, path, workers) as teacher,
        open_run(
            RunFolder(path),
            replace(asked, start_from=start, teacher=teacher),
            corpus,
            workers,
            _architecture(asked, RunFolder(path)),
        ) as run,
    ):
        last = run.finish(monitor, asked.compile)
    if isinstance(run.model, PicoGPT):
        run.model.corpus = run.settings.corpus.seen_from(path)
    score = Score(last["val_loss"], last["val_accuracy"], int(last["val_tokens"]))
    return TrainedModel(run.model, score, path, run)


def _architecture(asked: TrainArguments, folder: RunFolder) -> Architecture:
    """A run that is resumed knows its own, and needs a name only if it has no copy of it yet."""
    is_resumed = asked.resume and folder.settings_file.exists()
    name = folder.read_settings().architecture if is_resumed else asked.architecture
    if name is None:
        return Architecture()
    from pympo.api.architecture import HuggingFaceArchitecture  # a PicoGPT loads none of hf/

    return HuggingFaceArchitecture(asked.architecture or Path(name), folder.path, is_resumed)


def _default_folder(asked: TrainArguments) -> Path:
    if (origin := asked.start_from) is not None:
        name = "model" if isinstance(origin, PicoGPT) else Path(origin).resolve().name
        return Path("runs", f"{name.removesuffix('.safetensors')}-finetuned")
    if asked.network:
        name = asked.network.name if asked.network.name.isidentifier() else "network"
        return Path("runs", f"{name}{asked.budget or asked.chi or ''}")
    name = f"{'rank' if asked.low_rank else 'chi'}{asked.chi}" if asked.chi else "dense"
    name = f"budget{asked.budget}" if asked.budget else name
    if asked.architecture:
        name = f"{Path(architecture_name(asked.architecture)).name}-{name}"
    return Path("runs", name)


@contextmanager
def _on_disk(
    source: PicoGPT | Name | None, folder: Path, workers: Workers
) -> Iterator[Name | None]:
    """A run must be able to resume, so a model in memory is stored, under a name of its own."""
    if not isinstance(source, PicoGPT):
        yield source
        return
    path = folder / f"source-{fingerprint(source)[:12]}.safetensors"
    is_ours = workers.is_leader and not path.exists()
    with workers.leader_first():
        if is_ours:
            write_model(path, StoredModel(source, source.corpus))
    try:
        yield path
    finally:
        settings = RunFolder(folder).settings_file
        if is_ours and not (settings.exists() and path.name.encode() in settings.read_bytes()):
            path.unlink()  # the run was refused
