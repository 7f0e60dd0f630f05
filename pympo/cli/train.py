"""`pympo train`."""

from typing import TYPE_CHECKING

import click

import pympo
from pympo.arguments.train import TrainArguments
from pympo.cli.options import json_option, takes
from pympo.cli.output import print_json, say
from pympo.system.terminal import shell_command

if TYPE_CHECKING:
    from pympo.picogpt.train import TrainedModel


@click.command()
@takes(TrainArguments)
@json_option
def train(asked: TrainArguments, as_json: bool) -> None:
    """Train a character GPT, with MPO layers, a tensor network or dense layers."""
    from pympo.system.cpu import keep_freed_memory

    keep_freed_memory()
    result = pympo.train(**vars(asked))
    if result.run.workers.is_leader:
        _conclude(result, as_json)


def _conclude(result: "TrainedModel", as_json: bool) -> None:
    from pympo.nn.discovery import count_parameters
    from pympo.picogpt.sampling import generate
    from pympo.system.progress import clock

    model, score, folder, run = result.model, result.score, str(result.folder), result.run
    seconds = run.folder.history[-1]["seconds"]
    opening = model.alphabet.decode(run.tokens[:40]).partition("\n")[0][:14]
    prompt = opening if opening.strip() and opening.isprintable() else model.alphabet.characters[-1]
    text = generate(model, prompt, 240, temperature=0.8, seed=run.settings.seed)
    if as_json:
        report = {"out": folder, "parameters": count_parameters(model)}
        report |= {"steps": run.settings.recipe.steps, "seconds": seconds}
        print_json({**report, **vars(score), "sample": text})
        return
    say(f"\nValidation loss {score.loss:.4f}, accuracy {score.accuracy:.2%}, in {clock(seconds)}.")
    say(f"\n{text}\n")
    say(f"Next: {shell_command('pympo', 'generate', folder, '--prompt', prompt, '--tokens', 500)}")
