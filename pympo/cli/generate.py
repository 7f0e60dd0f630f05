"""`pympo generate`."""

import os
import secrets
import sys

import click

from pympo.cli.options import SEED, device_option, model_argument
from pympo.system.terminal import printable


@click.command()
@model_argument
@click.option("--prompt", metavar="TEXT", required=True, help="The text to continue.")
@click.option(
    "--chat",
    is_flag=True,
    help="Give the prompt as a user's message, in the model's chat template, and print the answer.",
)
@click.option("--tokens", type=click.IntRange(min=0), default=500, help="To add. Default: 500.")
@click.option(
    "--temperature", type=click.FloatRange(min=0), default=1.0, help="0 is greedy. Default: 1."
)
@click.option(
    "--top-k", type=click.IntRange(min=0), default=0, help="Draw from this many. Default: 0, all."
)
@click.option("--seed", type=SEED, metavar="N", help="Default: a new one each time.")
@device_option
def generate(
    model_path: str,
    prompt: str,
    chat: bool,
    tokens: int,
    temperature: float,
    top_k: int,
    seed: int | None,
    device: str,
) -> None:
    """Stream a prompt and the model's continuation of it."""
    from pympo.system.devices import choose_device
    from pympo.tasks import LanguageModel, open_task

    model = open_task(model_path, choose_device(device))
    if not isinstance(model, LanguageModel):
        kind = type(model.network).__name__
        raise click.ClickException(f"{model_path} is a {kind}; name a causal language model.")
    if sys.getfilesystemencoding() == "ascii":  # the C locale hands UTF-8 on undecoded
        prompt = os.fsencode(prompt).decode(errors="replace")
    seed = secrets.randbits(63) if seed is None else seed
    on_terminal = sys.stdout.isatty()

    def write(text: str) -> None:
        print(printable(text) if on_terminal else text, end="", flush=True)

    model.stream(prompt, tokens, write, chat=chat, temperature=temperature, top_k=top_k, seed=seed)
    if on_terminal:
        write("\n")
