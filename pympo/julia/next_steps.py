"""What to do in Julia with a file that has just been exported."""

import re
from pathlib import Path

from pympo.julia import JULIA_PACKAGE
from pympo.picogpt.files.models import read_model

_RESUMING = (
    "To train it onward, PicoGPT.jl's RESUME=1 needs Adam's state in the checkpoint, and a\n"
    "history.tsv beside it. pympo's docs/julia-tutorial.md shows how to supply both.\n"
)


def next_steps(path: Path, file_format: str) -> str:
    """A text whose last three lines are a Julia program that samples from the exported model."""
    package = _julia_string(str(JULIA_PACKAGE / "src" / "PicoMPO.jl"))
    prompt = _julia_string(read_model(path).model.alphabet.characters[0])
    return (
        f"{_RESUMING if file_format == 'picogpt' else ''}To generate text in Julia:\n"
        f"  include({package}); using .PicoMPO\n"
        f"  model = read_model({_julia_string(str(path))})\n"
        f"  print(generate(model, {prompt}, 200))"
    )


def _julia_string(text: str) -> str:
    """A Julia literal that means this text, and runs nothing."""
    escaped = re.sub(r'["$\\]', r"\\\g<0>", text).replace("\n", r"\n")
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'
