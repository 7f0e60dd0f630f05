"""`pympo train`."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

import pympo
from pympo.arguments.train import TrainArguments
from pympo.cli.options import json_option, takes
from pympo.cli.output import print_json, say
from pympo.errors import InputError
from pympo.system.terminal import shell_command

if TYPE_CHECKING:
    from pympo.api.train import TrainedModel


@click.command()
@takes(TrainArguments)
@json_option
def train(asked: TrainArguments, as_json: bool) -> None:
    """Train a character GPT or a Hugging Face architecture, with MPO layers or dense ones."""
    from pympo.system.cpu import keep_freed_memory

    keep_freed_memory()
    result = pympo.train(**vars(asked))
    if result.run.workers.is_leader:
        _conclude(result, as_json)


def _conclude(result: "TrainedModel", as_json: bool) -> None:
    from pympo.nn.discovery import count_parameters
    from pympo.picogpt import sampling
    from pympo.system.progress import clock

    model, score, folder, run = result.model, result.score, str(result.folder), result.run
    seconds = run.folder.history[-1]["seconds"]
    line = run.corpus.text(range(min(14, run.corpus.length))).partition("\n")[0]
    prompt = line if line.strip() and line.isprintable() else run.corpus.alphabet.characters[-1]
    shown, tokens, text = 240, 500, ""
    if run.settings.architecture:  # it writes subwords, and no further than its context
        prompt, tokens = (prompt.split() or [prompt])[0], min(tokens, run.text.context // 2)
        shown = min(60, tokens)
    generate: Any = pympo.generate if run.settings.architecture else sampling.generate
    with suppress(InputError):  # the prompt may fill a tiny context
        text = generate(model, prompt, shown, temperature=0.8, seed=run.settings.seed)
    if as_json:
        report = {"out": folder, "parameters": count_parameters(model)}
        report |= {"steps": run.settings.recipe.steps, "seconds": seconds}
        print_json({**report, **vars(score), "sample": text})
        return
    say(f"\nValidation loss {score.loss:.4f}, accuracy {score.accuracy:.2%}, in {clock(seconds)}.")
    say(f"\n{text}\n")
    command = shell_command("pympo", "generate", folder, "--prompt", prompt, "--tokens", tokens)
    say(f"Next: {command}")
