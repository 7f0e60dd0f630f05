"""`pympo compress --heal-steps`: an ordinary run, in a folder beside the result."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import nn

from pympo.compression.budget import budget_in_parameters
from pympo.compression.summary import LayerReport
from pympo.errors import InputError
from pympo.files.huggingface import is_huggingface
from pympo.files.models import read_model
from pympo.files.native import StoredModel
from pympo.gpt.model import PicoGPT
from pympo.nn.discovery import count_parameters, linear_layers
from pympo.runs.folder import RunFolder
from pympo.runs.progress import resume_command, train_with_progress
from pympo.runs.run import open_run
from pympo.runs.settings import Request
from pympo.system.atomic import require_destination
from pympo.system.devices import Workers
from pympo.system.progress import remark
from pympo.text.corpus import Corpus
from pympo.workflows.headroom import starting_chi


def require_healable(teacher: Path, out: Path, replace: bool) -> None:
    if is_huggingface(teacher):
        raise InputError(
            "--heal-steps trains PicoGPT models only; leave it out, and fine-tune the result of "
            "pympo.load in your own loop."
        )
    folder = RunFolder(_run_folder(out))
    if teacher.resolve().is_relative_to(folder.path.resolve()):
        raise InputError(f"Healing would replace the model in {folder.path}; choose another --out.")
    if folder.settings_file.exists() and not replace:
        raise InputError(
            f"{folder.path} already holds a healing run; continue it with "
            f"`{resume_command(folder.path)}`, or replace it with --force."
        )
    require_destination(folder.path, is_folder=True, replace=replace)


def plan_healing(
    model: nn.Module, budget: float, targets: Sequence[str] | None, steps: int
) -> tuple[int | None, float | None, int]:
    """The `chi` and the `budget` to compress with, and the budget to prune to while healing."""
    parameters = budget_in_parameters(budget, count_parameters(model))
    if (chi := starting_chi(model, parameters, targets, steps)) is None:
        return None, budget, 0
    remark(f"Healing starts at χ = {chi}, and prunes the bonds to {parameters:,} parameters.")
    return chi, None, parameters


@torch.no_grad()
def pruned_layers(fitted: list[LayerReport], healed: PicoGPT, teacher: Path) -> list[LayerReport]:
    """The report on the layers as they end, with their distance from the teacher's weights."""
    old, new, reports = linear_layers(read_model(teacher).model), linear_layers(healed), []
    for name, note in ((layer.name, layer.note) for layer in fitted):
        W = old[name].weight
        error = float((W - new[name].weight.to(W)).norm() / (W.norm() or 1))
        reports.append(LayerReport.of(name, new[name], error=error, note=note))
    return reports


def heal(
    student: PicoGPT,
    teacher: Path,
    corpus: Corpus,
    recipe: dict[str, int],
    out: Path,
    device: torch.device,
    replace: bool,
) -> PicoGPT:
    folder = _run_folder(out)
    start = RunFolder(folder).write_start(StoredModel(student, corpus.record))
    request = Request(start_from=start, teacher=teacher, hyperparameters=recipe)
    with open_run(folder, request, lambda _: corpus, Workers(device), replace=replace) as run:
        resume = resume_command(folder)
        train_with_progress(run, f"{resume}\nThat folder is then the model; {out} is not written.")
    return run.model


def _run_folder(out: Path) -> Path:
    return out.with_name(f"{out.name.removesuffix('.safetensors')}-healing")
