"""`pympo parity` and `pympo clone-reference`."""

import shlex
from collections import Counter
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pympo.cli.options import json_option
from pympo.cli.output import print_json, print_table, say
from pympo.errors import PympoError
from pympo.system.progress import remark

if TYPE_CHECKING:
    from pympo.bridge.checkout import Checkout
    from pympo.bridge.parity import Report


@click.command()
@click.argument("model_path", metavar="[MODEL]", type=click.Path(path_type=Path), required=False)
@click.option(
    "--reference",
    type=click.Path(path_type=Path),
    metavar="DIR",
    envvar="PICOGPT_JL",
    help="A checkout of PicoGPT.jl. Default: $PICOGPT_JL, or else the recorded vectors.",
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
    model_path: Path | None, reference: Path | None, transport: str, timeout: int, as_json: bool
) -> None:
    """Check pympo against PicoGPT.jl and PicoMPO.jl.

    Exits with status 1 unless every check ran and passed.
    """
    from pympo.bridge.checkout import open_checkout
    from pympo.bridge.parity import run_parity
    from pympo.bridge.transport import start_julia
    from pympo.files.models import load

    checkout = None if reference is None else open_checkout(reference)
    model = None if model_path is None else load(model_path)
    remark("Starting Julia. If juliacall has to install it, that takes some minutes.")
    report = run_parity(model, checkout, lambda: start_julia(transport, timeout))
    if as_json:
        print_json(_describe(report, checkout))
    else:
        _print(report, checkout, model_path)
    if not report.passed:
        reasons = [
            f"{c.name} differs from {c.against}." for c in report.checks if c.status == "failed"
        ]
        reasons += [check.note for check in report.checks if check.note]
        raise PympoError(f"Parity is not shown. {reasons[0]}")


def _describe(report: "Report", checkout: "Checkout | None") -> dict[str, Any]:
    return {
        "passed": report.passed,
        "transport": report.transport,
        "julia": report.julia_version,
        "reference": checkout and {"path": str(checkout.folder), "generation": checkout.generation},
        "checks": [
            vars(check)
            | {"status": check.status}
            | ({} if isfinite(check.difference or 0) else {"difference": None})  # JSON has no inf
            for check in report.checks
        ],
    }


def _print(report: "Report", checkout: "Checkout | None", model_path: Path | None) -> None:
    julia = f"{report.julia_version}, through {report.transport}"
    say(f"julia      {julia if report.transport else 'did not start'}")
    if checkout is None:
        say("reference  no checkout, so vectors recorded from PicoGPT.jl stand in for it")
    else:
        say(f"reference  PicoGPT.jl {checkout.generation} in {checkout.folder}")
    only = ", in the MPO file checks only" if model_path and not checkout else ""
    say(f"model      {model_path or 'the small one of the recorded vectors'}{only}\n")
    print_table(
        ["check", "against", "result", "difference", "tolerance"],
        (
            [c.name, c.against, c.status, _figure(c.difference, ".1e"), _figure(c.tolerance, ".0e")]
            for c in report.checks
        ),
        text_columns=3,
    )
    counts = Counter(check.status for check in report.checks)
    say(f"\n{counts['passed']} passed, {counts['failed']} failed, {counts['not run']} not run")


def _figure(value: float | None, style: str) -> str:
    if value is None:
        return "-"
    return f"{value:.0f}" if float(value).is_integer() else format(value, style)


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
    from pympo.bridge.checkout import PINNED, clone

    clone(folder, generation)
    say(f"PicoGPT.jl {generation} (commit {PINNED[generation][:7]}) is in {folder}.")
    say(f"Next: pympo parity --reference {shlex.quote(str(folder))}")
