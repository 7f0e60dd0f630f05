"""`pympo train`."""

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
    sites_option,
)
from pympo.cli.output import print_json, say
from pympo.cli.training_options import (
    FROM_ZERO,
    NETWORK,
    RATE,
    compile_option,
    stated,
    teacher_option,
    tensorboard_option,
    training_options,
)
from pympo.system.terminal import shell_command

if TYPE_CHECKING:
    from pympo.picogpt.train import TrainedModel


@click.command()
@click.option("--chi", type=POSITIVE, metavar="N", help="Make every linear layer an MPO of bond N.")
@click.option("--dense", is_flag=True, help="Train ordinary layers instead.")
@click.option(
    "--network",
    type=NETWORK,
    help="Give the layers of all blocks by one tensor network. --chi or --budget sizes it.",
)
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
    help="The most parameters to end with. Bonds grow and shrink on the way; a network gets the "
    "widest model that fits.",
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
@sites_option
@click.option(
    "--low-rank",
    is_flag=True,
    default=None,
    help="Make every MPO a product of two matrices, of rank --chi.",
)
@click.option("--seed", type=SEED, metavar="N", help="Of the weights and batches. Default: 0.")
@compile_option
@tensorboard_option
@device_option
@json_option
def train(as_json: bool, **flags: Any) -> None:
    """Train a character GPT, with MPO layers, a tensor network or dense layers."""
    from pympo.picogpt import train as workflow
    from pympo.system.allocator import keep_freed_memory

    flags = {workflow.KEYWORDS.get(name, name): value for name, value in stated(flags).items()}
    if conflict := workflow.argument_conflict(flags):
        raise click.UsageError(conflict)
    keep_freed_memory()
    result = workflow.train(**flags)
    if result.run.workers.is_leader:
        _conclude(result, as_json)


def _conclude(result: "TrainedModel", as_json: bool) -> None:
    from pympo.nn.discovery import count_parameters
    from pympo.picogpt.sampling import generate
    from pympo.system.progress import clock

    model, score, folder, run = result.model, result.score, str(result.folder), result.run
    seconds = run.history[-1]["seconds"]
    opening = model.alphabet.decode(run.tokens[:40]).partition("\n")[0][:14]
    prompt = opening if opening.strip() and opening.isprintable() else model.alphabet.characters[-1]
    text = generate(model, prompt, 240, temperature=0.8, seed=run.settings.seed)
    if as_json:
        report = {"out": folder, "parameters": count_parameters(model)}
        report |= {"steps": run.trainer.steps_done, "seconds": seconds}
        print_json({**report, **vars(score), "sample": text})
        return
    say(f"\nValidation loss {score.loss:.4f}, accuracy {score.accuracy:.2%}, in {clock(seconds)}.")
    say(f"\n{text}\n")
    say(f"Next: {shell_command('pympo', 'generate', folder, '--prompt', prompt, '--tokens', 500)}")
