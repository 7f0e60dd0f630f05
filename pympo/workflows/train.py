"""`pympo.train`, which `pympo train` calls."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch

from pympo.errors import InputError, option
from pympo.files.models import write_model
from pympo.files.native import StoredModel
from pympo.gpt.model import PicoGPT
from pympo.networks.description import Network
from pympo.nn.discovery import fingerprint
from pympo.runs.arguments import checked
from pympo.runs.folder import RunFolder
from pympo.runs.progress import train_with_progress
from pympo.runs.run import Run, open_run
from pympo.runs.settings import Request
from pympo.system.devices import Workers, choose_device, join_workers
from pympo.system.progress import Progress, showing
from pympo.system.threads import using_threads
from pympo.tasks.corpora import Data, find_corpus
from pympo.text.scoring import Score

Source = PicoGPT | str | os.PathLike[str]
FIELDS = {"lr": "learning_rate", "final_lr": "final_learning_rate", "target": "targets"}


@dataclass(frozen=True)
class TrainedModel:
    model: PicoGPT = field(repr=False)
    """On the device that trained it."""
    score: Score
    """On the whole validation split."""
    folder: Path
    run: Run = field(repr=False)


def train(
    chi: int | None = None,
    *,
    dense: bool = False,
    network: str | Network | None = None,
    start_from: Source | None = None,
    teacher: Source | None = None,
    budget: int | None = None,
    data: Data = None,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    recipe: Literal["tuned", "paper"] | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    micro_batch: int | None = None,
    optimiser: Literal["muon", "adamw"] | None = None,
    lr: float | None = None,
    final_lr: float | None = None,
    warmup: int | None = None,
    weight_decay: float | None = None,
    clip: float | None = None,
    bfloat16: bool | None = None,
    eval_every: int | None = None,
    save_every: int | None = None,
    width: int | None = None,
    heads: int | None = None,
    layers: int | None = None,
    context: int | None = None,
    mlp_width: int | None = None,
    target: str | Sequence[str] | None = None,
    sites: int | None = None,
    low_rank: bool | None = None,
    seed: int | None = None,
    compile: bool = False,
    device: str | torch.device = "auto",
    threads: int | None = None,
    progress: Progress = None,
) -> TrainedModel:
    """Train a character GPT in the folder `out`, exactly as `pympo train` does.

    Each keyword is a flag of that command, with `start_from` for --from; None leaves it to the
    recipe. `start_from` and `teacher` may also be models, which are copied into the folder. The
    result has `.model`, `.score` and `.folder`. Ctrl-C saves, and `resume=True` goes on from there.

    >>> import tempfile, pympo
    >>> with tempfile.TemporaryDirectory() as out:
    ...     tiny = dict(width=16, heads=2, layers=1, context=16)
    ...     result = pympo.train(chi=4, data="python-docs", out=out, steps=20, **tiny)
    >>> result.score.loss < 5
    True
    >>> len(pympo.generate(result.model, "The ", 10))
    14
    """
    given = checked(locals())
    if message := contradiction(given):
        raise InputError(message)
    folder = Path(out) if out is not None else _default_folder(given)
    corpus = partial(
        find_corpus,
        data=data,
        encoding=encoding,
        raw=raw,
        text_field=text_field,
        may_fall_back=start_from is None,
    )
    with ExitStack() as stack:
        workers = stack.enter_context(join_workers(choose_device(device)))
        stack.enter_context(showing(progress if workers.is_leader else False))
        stack.enter_context(using_threads(given.get("threads")))
        request = Request(
            given.get("chi"),
            dense,
            recipe,
            given.get("seed"),
            stack.enter_context(_on_disk(start_from, folder, workers)),
            stack.enter_context(_on_disk(teacher, folder, workers)),
            network=given.get("network"),
        ).with_flags({FIELDS.get(name, name): value for name, value in given.items()})
        run = stack.enter_context(
            open_run(
                folder, request, corpus, workers, resume=resume, replace=force, compile=compile
            )
        )
        train_with_progress(run)
    last = run.history[-1]
    run.model.corpus = run.settings.corpus.seen_from(folder)
    score = Score(last["val_loss"], last["val_accuracy"], int(last["val_tokens"]))
    return TrainedModel(run.model, score, folder, run)


def contradiction(arguments: Mapping[str, Any]) -> str | None:
    """What is wrong with these arguments of `train` as a whole, if anything."""
    given = {name for name, value in arguments.items() if value not in (None, False)}
    chi, budget, origin, out = map(option, ("chi", "budget", "start_from", "out"))
    network = option("network")
    dense, resume = option("dense", True), option("resume", True)
    if "dense" in given and given & {"chi", "budget"}:
        return f"Choose one of {dense} and {chi} or {budget}."
    if {"dense", "network"} <= given:
        return f"Choose one of {dense} and {network}."
    if {"resume", "force"} <= given:
        return f"Choose one of {resume} and {option('force', True)}."
    if not (
        given & {"chi", "dense", "network", "budget", "start_from"} or {"resume", "out"} <= given
    ):
        models = f"{chi}, {dense}, {network}, {budget}, {origin}"
        return f"Say what to train: {models}, or {resume} with {out}."
    return None


def _default_folder(given: Mapping[str, Any]) -> Path:
    if (origin := given.get("start_from")) is not None:
        name = "model" if isinstance(origin, PicoGPT) else Path(origin).resolve().name
        return Path("runs", f"{name.removesuffix('.safetensors')}-finetuned")
    if "network" in given:
        name = given["network"].name if given["network"].name.isidentifier() else "network"
        return Path("runs", f"{name}{given.get('budget') or given.get('chi') or ''}")
    if "budget" in given:
        return Path("runs", f"budget{given['budget']}")
    bond = "rank" if given.get("low_rank") else "chi"
    return Path("runs", f"{bond}{given['chi']}" if "chi" in given else "dense")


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
