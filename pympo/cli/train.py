"""`pympo train`."""

import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pympo.cli.options import (
    POSITIVE,
    SEED,
    corpus_options,
    device_option,
    force_option,
    json_option,
)
from pympo.cli.output import print_json, say
from pympo.cli.training_options import FROM_ZERO, RATE, stated, teacher_option, training_options

if TYPE_CHECKING:
    from pympo.runs.run import Run


@click.command()
@click.option("--chi", type=POSITIVE, metavar="N", help="Make every linear layer an MPO of bond N.")
@click.option("--dense", is_flag=True, help="Train ordinary layers instead.")
@click.option(
    "--from",
    "start_from",
    type=click.Path(path_type=Path),
    metavar="MODEL",
    help="Fine-tune this model instead.",
)
@teacher_option
@click.option(
    "--budget",
    type=POSITIVE,
    metavar="N",
    help="Grow and prune the bonds during training, to end with at most N parameters.",
)
@corpus_options
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="The run folder. Default: one in runs/, such as runs/chi16.",
)
@click.option("--resume", is_flag=True, help="Continue the run in --out from its last save.")
@force_option
@click.option(
    "--recipe",
    type=click.Choice(["tuned", "paper"]),
    help="tuned (the default) or the paper's protocol. It sets the defaults of the flags below.",
)
@click.option("--lr", "learning_rate", type=RATE, help="The peak learning rate.")
@click.option("--weight-decay", type=FROM_ZERO, help="Decoupled weight decay.")
@training_options
@click.option(
    "--low-rank",
    is_flag=True,
    default=None,
    help="Make every MPO a product of two matrices, of rank --chi.",
)
@click.option("--seed", type=SEED, metavar="N", help="Of the weights and batches. Default: 0.")
@device_option
@json_option
def train(
    chi: int | None,
    dense: bool,
    start_from: Path | None,
    teacher: Path | None,
    data: tuple[str, ...] | None,
    encoding: str | None,
    raw: bool,
    text_field: str | None,
    out: Path | None,
    resume: bool,
    force: bool,
    recipe: str | None,
    seed: int | None,
    device: str,
    as_json: bool,
    **flags: Any,
) -> None:
    """Train a character GPT, with MPO layers or dense ones."""
    budget = flags["budget"]
    if dense and (chi or budget):
        raise click.UsageError("Choose one of --dense and --chi or --budget.")
    if resume and force:
        raise click.UsageError("Choose one of --resume and --force.")
    if not (chi or dense or budget or start_from or (resume and out)):
        raise click.UsageError(
            "Say what to train: --chi N, --dense, --budget N, --from MODEL, or --resume --out DIR."
        )
    from pympo.runs.progress import train_with_progress
    from pympo.runs.run import open_run
    from pympo.runs.settings import Request
    from pympo.system.devices import choose_device, join_workers
    from pympo.workflows.corpora import find_corpus

    request = Request(chi, dense, recipe, seed, start_from, teacher).with_flags(stated(flags))
    corpus = partial(
        find_corpus,
        data=data,
        encoding=encoding,
        raw=raw,
        text_field=text_field,
        may_fall_back=start_from is None,
    )
    out = out or _default_folder(chi, budget, start_from, flags["low_rank"])
    with (
        join_workers(choose_device(device)) as workers,
        open_run(out, request, corpus, workers, resume=resume, replace=force) as run,
    ):
        if not workers.is_leader:
            run.execute(on_step=lambda _: None)
            return
        train_with_progress(run)
    _conclude(run, as_json)


def _default_folder(
    chi: int | None, budget: int | None, start_from: Path | None, low_rank: bool
) -> Path:
    if start_from is not None:
        name = start_from.resolve().name.removesuffix(".safetensors")
        return Path("runs", f"{name}-finetuned")
    bond = "rank" if low_rank else "chi"
    return Path("runs", f"budget{budget}" if budget else f"{bond}{chi}" if chi else "dense")


def _conclude(run: "Run", as_json: bool) -> None:
    from pympo.gpt.sampling import generate
    from pympo.nn.discovery import count_parameters
    from pympo.system.progress import clock

    model, folder = run.model, str(run.folder.path)
    last = run.history[-1]
    score = {name: last[f"val_{name}"] for name in ("loss", "accuracy", "tokens")}
    opening = model.alphabet.decode(run.tokens[:40]).partition("\n")[0][:14]
    prompt = opening if opening.strip() and opening.isprintable() else model.alphabet.characters[-1]
    text = generate(model, prompt, 240, temperature=0.8, seed=run.settings.seed)
    if as_json:
        report = {"out": folder, "parameters": count_parameters(model)}
        report |= {"steps": run.trainer.steps_done, "seconds": last["seconds"]}
        print_json({**report, **score, "sample": text})
        return
    figures = "loss {loss:.4f}, accuracy {accuracy:.2%}".format(**score)
    say(f"\nValidation {figures}, in {clock(last['seconds'])}.")
    say(f"\n{text}\n")
    say(f"Next: {shlex.join(['pympo', 'generate', folder, '--prompt', prompt, '--tokens', '500'])}")
