"""`pympo parity` and `pympo clone-reference`."""

from pathlib import Path

import click

from pympo.cli.options import json_option
from pympo.cli.output import print_json, say
from pympo.errors import PympoError
from pympo.system.terminal import shell_command


@click.command()
@click.argument("model_path", metavar="[MODEL]", type=click.Path(path_type=Path), required=False)
@click.option(
    "--reference",
    type=click.Path(),
    metavar="DIR|upstream",
    envvar="PICOGPT_JL",
    help="A checkout of PicoGPT.jl; or `upstream` or `upstream-0.1`, a pinned commit that is "
    "cloned into the cache once. Default: $PICOGPT_JL, or else the recorded vectors.",
)
@click.option(
    "--transport",
    type=click.Choice(["auto", "juliacall", "subprocess"]),
    default="auto",
    help="How to reach Julia. auto, the default, takes juliacall if that starts.",
)
@click.option(
    "--timeout",
    type=click.IntRange(1, 10**6),
    metavar="SECONDS",
    default=900,
    help="For Julia's start and for each call. Default: 900.",
)
@json_option
def parity(
    model_path: Path | None, reference: str | None, transport: str, timeout: int, as_json: bool
) -> None:
    """Check pympo against PicoGPT.jl and PicoMPO.jl.

    Exits with status 1 unless every check ran and passed.
    """
    from pympo.julia.parity import parity

    report = parity(model_path, reference, transport=transport, timeout=timeout)
    if as_json:
        print_json(report.to_dict())
    else:
        say(report.table())
    if not report.passed:
        raise PympoError(f"Parity is not shown. {report.problems[0]}")


@click.command("clone-reference")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--generation",
    type=click.Choice(["0.1", "0.2"]),
    default="0.2",
    help="0.1 is the flat files that the paper used; 0.2, the default, is the package.",
)
def clone_reference(folder: Path, generation: str) -> None:
    """Clone PicoGPT.jl at a pinned commit, for `parity`."""
    from pympo.julia.checkout import PINNED, clone

    clone(folder, generation)
    say(f"PicoGPT.jl {generation} (commit {PINNED[generation][:7]}) is in {folder}.")
    say("Next: " + shell_command("pympo", "parity", "--reference", folder))
