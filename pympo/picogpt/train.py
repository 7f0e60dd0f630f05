"""`pympo.train`, which `pympo train` calls."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from pympo.arguments.base import verb
from pympo.arguments.train import TrainArguments
from pympo.data.corpora import find_corpus
from pympo.data.scoring import Score
from pympo.nn.discovery import fingerprint
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import write_model
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.run import Run, open_run
from pympo.system.devices import Workers, choose_device, running
from pympo.training.monitor import Monitor

Source = PicoGPT | str | os.PathLike[str]


@dataclass(frozen=True)
class TrainedModel:
    model: PicoGPT = field(repr=False)
    """On the device that trained it."""
    score: Score
    """On the whole validation split."""
    folder: Path
    run: Run = field(repr=False)


@verb(TrainArguments)
def train(asked: TrainArguments) -> TrainedModel:
    """Train a character GPT in the folder `out`, exactly as `pympo train` does.

    Say what to train with `chi`, `dense`, `network`, `budget` or `start_from`, or continue a run
    with `resume` and `out`. A keyword left at None takes the recipe's value. Ctrl-C saves the run.
    A model in memory, as `start_from` or `teacher`, is copied into the folder.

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
            RunFolder(path), replace(asked, start_from=start, teacher=teacher), corpus, workers
        ) as run,
    ):
        last = run.finish(monitor, asked.compile)
    run.model.corpus = run.settings.corpus.seen_from(path)
    score = Score(last["val_loss"], last["val_accuracy"], int(last["val_tokens"]))
    return TrainedModel(run.model, score, path, run)


def _default_folder(asked: TrainArguments) -> Path:
    if (origin := asked.start_from) is not None:
        name = "model" if isinstance(origin, PicoGPT) else Path(origin).resolve().name
        return Path("runs", f"{name.removesuffix('.safetensors')}-finetuned")
    if asked.network:
        name = asked.network.name if asked.network.name.isidentifier() else "network"
        return Path("runs", f"{name}{asked.budget or asked.chi or ''}")
    if asked.budget:
        return Path("runs", f"budget{asked.budget}")
    return Path(
        "runs", f"{'rank' if asked.low_rank else 'chi'}{asked.chi}" if asked.chi else "dense"
    )


@contextmanager
def _on_disk(source: Source | None, folder: Path, workers: Workers) -> Iterator[Path | None]:
    """A run must be able to resume, so a model in memory is stored, under a name of its own."""
    if not isinstance(source, PicoGPT):
        yield None if source is None else Path(source)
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
