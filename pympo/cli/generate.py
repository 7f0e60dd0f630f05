"""`pympo generate`."""

import os
import sys
from dataclasses import replace

import click

import pympo
from pympo.arguments.inference import GenerateArguments
from pympo.cli.options import model_argument, takes
from pympo.system.terminal import printable


@click.command()
@model_argument
@takes(GenerateArguments)
def generate(asked: GenerateArguments) -> None:
    """Stream a prompt and the model's continuation of it.

    A translator writes its translation of the prompt. A speech model takes the path of a clip as
    the prompt, and writes the transcript.
    """
    prompt, on_terminal = asked.prompt, sys.stdout.isatty()
    if prompt and sys.getfilesystemencoding() == "ascii":  # the C locale hands UTF-8 on undecoded
        prompt = os.fsencode(prompt).decode(errors="replace")

    def write(text: str) -> None:
        print(printable(text) if on_terminal else text, end="", flush=True)

    pympo.generate(**vars(replace(asked, prompt=prompt, stream=write)))
    if on_terminal:
        write("\n")
