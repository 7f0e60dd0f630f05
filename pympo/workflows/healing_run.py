"""Healing a PicoGPT on its corpus: an ordinary run, in a folder beside the result."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from pympo.compression.budget import budget_in_parameters
from pympo.compression.config import CompressionConfig
from pympo.errors import InputError, option
from pympo.files.models import read_model
from pympo.files.native import StoredModel
from pympo.gpt.model import PicoGPT
from pympo.nn.discovery import count_parameters
from pympo.nn.networked import network_in
from pympo.runs.folder import RunFolder
from pympo.runs.progress import resume_command, train_with_progress
from pympo.runs.run import open_run
from pympo.runs.settings import Request
from pympo.system.atomic import require_destination
from pympo.system.devices import Workers
from pympo.system.progress import remark
from pympo.text.corpus import Corpus
from pympo.workflows.headroom import starting_chi


def folder_beside(out: Path) -> Path:
    out = out if out.name else out.resolve()
    return out.with_name(f"{out.name.removesuffix('.safetensors')}-healing")


def require_room(teacher: Path, folder: Path, checkpoint: Path, overwrite: bool) -> None:
    if teacher.resolve().is_relative_to(folder.resolve()):
        raise InputError(
            f"Healing would replace the model in {folder}; choose another {option('out')}."
        )
    is_run = RunFolder(folder).settings_file.exists()
    if (is_run or checkpoint.exists()) and not overwrite:
        or_train = f" or with `{resume_command(folder)}`" if is_run else ""
        raise InputError(
            f"{folder} already holds a healing run; continue it with {option('resume', True)}"
            f"{or_train}, or replace it with {option('overwrite', True)}."
        )
    require_destination(folder, is_folder=True, replace=overwrite)


def plan(model: nn.Module, goal: CompressionConfig, steps: int) -> tuple[CompressionConfig, int]:
    """How far to compress first, and the budget to prune to while healing, or 0."""
    if goal.budget is None or network_in(model):  # whose bonds do not adapt
        return goal, 0
    parameters = budget_in_parameters(goal.budget, count_parameters(model))
    if (chi := starting_chi(model, parameters, goal.targets, steps)) is None:
        return goal, 0
    remark(f"Healing starts at χ = {chi}, and prunes the bonds to {parameters:,} parameters.")
    return replace(goal, chi=chi, budget=None), parameters


def heal(
    student: nn.Module | None,
    teacher: Path,
    corpus: Corpus,
    recipe: dict[str, Any],
    folder: Path,
    workers: Workers,
    resume: bool,
) -> PicoGPT:
    """Only the leader has a `student`. A run resumes only if it began with one of that shape."""
    start = folder / "compressed.safetensors"
    if isinstance(student, PicoGPT) and not resume:
        RunFolder(folder).write_start(StoredModel(student, corpus.record))
    elif student is not None and _shapes(student) != _shapes(read_model(start).model):
        raise InputError(
            f"{folder} heals a model of other sizes; ask for the same again, "
            f"or choose another {option('out')}."
        )
    request = Request(start_from=start, teacher=teacher, hyperparameters=recipe)
    with open_run(
        folder, request, lambda _: corpus, workers, resume=resume, replace=not resume
    ) as run:
        train_with_progress(run, f"Repeat this command with {option('resume', True)}.")
    return run.model


def _shapes(model: nn.Module) -> dict[str, tuple[int, ...]]:
    return {name: tuple(tensor.shape) for name, tensor in model.state_dict().items()}
