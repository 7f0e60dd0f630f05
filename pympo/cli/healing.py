"""`pympo compress --heal-steps`: an ordinary run, in a folder beside the result."""

from pathlib import Path

import torch

from pympo.cli.progress import train_with_progress
from pympo.errors import InputError
from pympo.files.atomic import require_destination
from pympo.files.corpus import Corpus
from pympo.files.huggingface import is_huggingface
from pympo.files.models import write_model
from pympo.files.native import StoredModel
from pympo.gpt.model import PicoGPT
from pympo.runs.run import open_run
from pympo.runs.settings import Request
from pympo.training.devices import Workers


def require_healable(teacher: Path, out: Path, replace: bool) -> None:
    if is_huggingface(teacher):
        raise InputError(
            "--heal-steps trains PicoGPT models only; leave it out, and fine-tune the result of "
            "pympo.load in your own loop."
        )
    require_destination(_run_folder(out), is_folder=True, replace=replace)


def heal(
    student: PicoGPT,
    teacher: Path,
    corpus: Corpus,
    steps: int,
    out: Path,
    device: torch.device,
    replace: bool,
) -> PicoGPT:
    folder = _run_folder(out)
    start = folder / "compressed.safetensors"
    write_model(start, StoredModel(student, corpus.record))
    request = Request(start_from=start, teacher=teacher, hyperparameters={"steps": steps})
    with open_run(folder, request, lambda _: corpus, Workers(device), replace=replace) as run:
        train_with_progress(run)
    return run.trainer.model


def _run_folder(out: Path) -> Path:
    return out.with_name(f"{out.name.removesuffix('.safetensors')}-healing")
