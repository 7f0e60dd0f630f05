"""`pympo.train`, which `pympo train` calls."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch

from pympo.data.corpora import Data, find_corpus
from pympo.data.scoring import Score
from pympo.errors import InputError, option
from pympo.nn.discovery import fingerprint
from pympo.nn.modes import StatedModes
from pympo.picogpt.arguments import checked_arguments
from pympo.picogpt.files.models import write_model
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.folder import RunFolder
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.progress import train_with_progress
from pympo.picogpt.run import Run, open_run
from pympo.picogpt.settings import Request
from pympo.system.devices import Workers, choose_device, join_workers
from pympo.system.progress import Progress, showing
from pympo.system.threads import using_threads
from pympo.tensor.networks.description import Network
from pympo.training.monitor import Callback, Monitor, TensorBoard

Source = PicoGPT | str | os.PathLike[str]
FIELDS = {"lr": "learning_rate", "final_lr": "final_learning_rate", "target": "targets"}
"""The keywords of `train` that have another name in a run's settings. `KEYWORDS` is the inverse."""
KEYWORDS = {name: keyword for keyword, name in FIELDS.items()}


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
    modes: StatedModes | None = None,
    sites: int | None = None,
    low_rank: bool | None = None,
    seed: int | None = None,
    compile: bool = False,
    device: str | torch.device = "auto",
    threads: int | None = None,
    progress: Progress = None,
    callback: Callback | None = None,
    tensorboard: TensorBoard = None,
) -> TrainedModel:
    """Train a character GPT in the folder `out`, exactly as `pympo train` does.

    Say what to train with `chi`, `dense`, `network`, `budget` or `start_from`, or continue a run
    with `resume` and `out`. A keyword left at None takes the recipe's value. Ctrl-C saves the run.

    Args:
        chi: The largest bond of the MPO layers.
        dense: Train ordinary linear layers instead.
        network: The name of a tensor network, or a `Network`, that gives all blocks' weights.
        start_from: A model or its path, to fine-tune. It is the command's --from.
        teacher: A model or its path, whose predictions are learnt beside the text. Models that are
            only in memory are copied into the folder, so that the run can resume.
        budget: The number of parameters to end with. Bonds grow and shrink to meet it.
        data: A file, folder or pattern, a list of them, or the name of a built-in corpus. The
            default is Tiny Shakespeare.
        encoding: The files' encoding, if it is not UTF-8.
        raw: Keep the text exactly as it is, without normalising it.
        text_field: The column or key that holds the text in CSV and JSON files.
        out: The run's folder. The default is under runs/, named after the model.
        resume: Continue the run in `out` from its last save.
        force: Replace the run in `out`.
        recipe: "tuned", the default, or "paper" for the paper's protocol.
        steps: The number of updates.
        batch_size: The windows of text in each step.
        micro_batch: The windows in each forward pass. Fewer need less memory.
        optimiser: "muon" or "adamw".
        lr: The peak learning rate.
        final_lr: The learning rate at the last step.
        warmup: The steps over which the rate rises to `lr`.
        weight_decay: The decoupled weight decay.
        clip: The largest norm of the gradient.
        bfloat16: Whether products may use bfloat16, on a device that has it natively.
        eval_every: The steps between two validations.
        save_every: The steps between two checkpoints.
        width: The size of each token's vector. This and the next four are `GPTConfig`'s.
        heads: The number of attention heads.
        layers: The number of blocks.
        context: The most characters that the model reads at once.
        mlp_width: The hidden size of each block's MLP.
        target: Glob patterns for the layers that become MPOs. The default is all of them.
        modes: The out modes and the in modes of the layers that match each pattern, such as
            `{"mlp.up": ((8, 8, 8), (4, 4, 8))}` or "mlp.up=8,8,8:4,4,8".
        sites: The number of cores in each MPO that `modes` does not name.
        low_rank: Use two factors of rank `chi` in place of each MPO.
        seed: Fixes the initial weights and the order of the batches.
        compile: Replay each step as a CUDA graph on one GPU, and elsewhere use `torch.compile`.
        device: "auto", "cpu", "cuda", "cuda:N" or "mps".
        threads: The number of CPU threads.
        progress: True, False, or a function like `tqdm`. None shows it on a terminal.
        callback: Called after each step with a dict of numbers: `step`, `tokens`, `train_loss`,
            `learning_rate` and `gradient_norm`, and after a validation `val_loss`, `val_accuracy`
            and `val_tokens`. Under torchrun, only the first process calls it.
        tensorboard: A folder in which to write those and the bonds' entropies for TensorBoard.
            True means `out`/tensorboard.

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
    given = checked_arguments(locals())
    if message := argument_conflict(given):
        raise InputError(message)
    folder = Path(out) if out is not None else _default_folder(given)
    monitor = Monitor(callback, tensorboard, folder)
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
        train_with_progress(run, monitor=monitor)
    last = run.history[-1]
    run.model.corpus = run.settings.corpus.seen_from(folder)
    score = Score(last["val_loss"], last["val_accuracy"], int(last["val_tokens"]))
    return TrainedModel(run.model, score, folder, run)


def argument_conflict(arguments: Mapping[str, Any]) -> str | None:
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
