"""The record attempt: the best model with MPO layers and at most 191,872 parameters.

    python scripts/record.py search   # the candidates, at a quarter of the scale
    python scripts/record.py final    # the winner and its dense rival, at full scale

Every run is a `pympo train` command, which is printed. The same call again resumes, and two calls
at once share the runs. The search never sees the validation text.
"""

import shlex
from dataclasses import dataclass, replace
from pathlib import Path

import click
import torch
from narrowing import halved

import pympo
from pympo import cli
from pympo.errors import PympoError
from pympo.runs.folder import RunFolder
from pympo.study.summary import summarise, write_summary
from pympo.system.devices import describe_device
from pympo.text.corpus import read_corpus
from pympo.text.sources import SHAKESPEARE
from pympo.text.windows import split, spread_batches

CALIBRATION_TOKENS = 32_768  # as in `pympo compress`
QUARTER = 280_000  # characters, from the start of the training text


@dataclass(frozen=True)
class Candidate:
    flags: str
    """Of `pympo train`. They override those of the stage."""
    taught: bool = True
    start_chi: int | None = None
    """Start from the teacher, compressed by ALS to this bond."""
    start_mlp_width: int | None = None
    """Start from the teacher, cut to half its width and to this width of the MLP."""

    def given(self, flags: str) -> "Candidate":
        return replace(self, flags=f"{self.flags} {flags}")


@dataclass(frozen=True)
class Stage:
    flags: str
    candidates: dict[str, Candidate]
    """The first is the teacher."""


_NARROW = "--dense --width 30 --mlp-width 117"
_PRUNED = Candidate("--budget 47968", start_chi=28)
_HALVED = Candidate("--width 32", start_mlp_width=101)
SEARCH = Stage(
    "--steps 2000 --width 64 --heads 2 --context 64 --batch-size 32 --eval-every 2000 "
    "--weight-decay 0.2",
    {
        "teacher": Candidate("--dense --weight-decay 1.2", taught=False),
        "paper-layout": Candidate("--chi 9"),
        "narrower": Candidate("--chi 16 --width 40"),
        "wider": Candidate("--chi 7 --width 80"),
        "deeper": Candidate("--chi 8 --width 48 --layers 6"),
        "three-sites": Candidate("--chi 8 --sites 3 --mlp-width 288"),
        "mlp-only": Candidate("--chi 13 --width 36 --mlp-width 256 --target mlp.*"),
        "pruned": Candidate("--chi 28 --budget 47968"),
        "inherited": _PRUNED,
        "inherited-faster": _PRUNED.given("--lr 0.012"),
        "inherited-slower": _PRUNED.given("--lr 0.003"),
        "inherited-less-decay": _PRUNED.given("--weight-decay 0.05"),
        "inherited-longer": _PRUNED.given("--lr 0.012 --steps 4000 --weight-decay 0.1"),
        "dense-untaught": Candidate(_NARROW, taught=False),
        "dense": Candidate(_NARROW),
        "dense-deeper": Candidate("--dense --width 24 --mlp-width 101 --layers 6"),
        "dense-shallower": Candidate("--dense --width 34 --mlp-width 139 --layers 3"),
        "dense-inherited": _HALVED,
        "dense-inherited-faster": _HALVED.given("--lr 0.012"),
        "dense-inherited-slower": _HALVED.given("--lr 0.003"),
        "dense-inherited-less-decay": _HALVED.given("--weight-decay 0.05"),
    },
)
_LONGER = "--steps 16000 --weight-decay 0.025"
FINAL = Stage(
    "",
    {
        "teacher": Candidate("--dense", taught=False),
        "mpo": Candidate(f"--budget 191872 {_LONGER}", start_chi=32),
        "dense": Candidate(f"--lr 0.003 {_LONGER}", start_mlp_width=223),
    },
)


def attempt(stage: Stage, data: str, out: Path) -> list[str]:
    """Train what is left of a stage. Returns the names of the runs that did not end."""
    folders = {name: RunFolder(out / name) for name in stage.candidates}
    for name, folder in folders.items():
        if folder.summary_file.exists():
            continue
        if _train(stage, stage.candidates[name], data, folder):
            summary = replace(summarise(folder), machine=describe_device(torch.device("cpu")))
            write_summary(folder.summary_file, summary)
        elif name == "teacher":
            break
    return [name for name, folder in folders.items() if not folder.summary_file.exists()]


def _train(stage: Stage, candidate: Candidate, data: str, folder: RunFolder) -> bool:
    teacher = folder.path.with_name("teacher")
    flags = [*stage.flags.split(), *candidate.flags.split(), "--data", data]
    if candidate.taught:
        flags += ["--teacher", str(teacher)]
    if chi := candidate.start_chi:
        start = teacher.with_name(f"teacher-chi{chi}.safetensors")
        compress = "compress", str(teacher), "--chi", str(chi), "--data", data, "--out", str(start)
        if not (start.exists() or _pympo(*compress)):
            return False
        flags += ["--from", str(start)]
    if mlp_width := candidate.start_mlp_width:
        start = teacher.with_name(f"teacher-mlp{mlp_width}.safetensors")
        if not start.exists():
            _write_halved(teacher, mlp_width, data, start)
        flags += ["--from", str(start)]
    return _pympo("train", *flags, "--resume", "--out", str(folder.path))


def _write_halved(teacher: Path, mlp_width: int, data: str, path: Path) -> None:
    model = pympo.load(teacher)
    text, _ = split(read_corpus(data).tokens(model.alphabet))
    (tokens,) = spread_batches(text, model.config.context, CALIBRATION_TOKENS, CALIBRATION_TOKENS)
    pympo.save(halved(model, mlp_width, tokens), path)


def _pympo(*arguments: str) -> bool:
    command = [*arguments, "--device", "cpu"]
    click.echo(f"\n$ pympo {shlex.join(command)}")
    try:
        cli.main(command, standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return False
    return True


def _quarter(out: Path) -> str:
    path = out / "quarter.txt"
    if not path.exists():
        path.write_bytes(b"".join(read_corpus(SHAKESPEARE).pieces)[:QUARTER])
    return str(path)


@click.command(help="Train the candidates for the record, or the final pair.")
@click.argument("stage", type=click.Choice(["search", "final"]))
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path("runs", "record"),
    show_default=True,
)
def main(stage: str, out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        if stage == "search":
            left = attempt(SEARCH, _quarter(out), out / stage)
        else:
            left = attempt(FINAL, SHAKESPEARE, out / stage)
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error
    if left:
        raise click.ClickException(
            f"Unfinished, for the reasons above: {', '.join(left)}. Repeat the command."
        )


if __name__ == "__main__":
    main()
