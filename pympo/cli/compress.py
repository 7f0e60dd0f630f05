"""`pympo compress`."""

import shlex
from pathlib import Path

import click

from pympo.cli.options import POSITIVE, force_option, json_option, model_argument
from pympo.cli.output import print_json, say


@click.command()
@model_argument
@click.option("--chi", type=POSITIVE, metavar="N", required=True, help="The largest bond.")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The model file to write.",
)
@force_option
@json_option
def compress(model_path: Path, chi: int, out: Path, force: bool, as_json: bool) -> None:
    """Turn a model's linear layers into MPOs by TT-SVD."""
    from pympo.cli.layers import describe_layers, print_layers
    from pympo.compression import decompose_layers
    from pympo.files.atomic import require_absent
    from pympo.files.models import read_model, write_model
    from pympo.files.native import StoredModel
    from pympo.nn.layers import count_parameters

    if not force:
        require_absent(out)
    stored = read_model(model_path)
    model, before = stored.model, count_parameters(stored.model)
    errors = decompose_layers(model, chi)
    write_model(out, StoredModel(model, stored.corpus))

    after = count_parameters(model)
    layers = [layer | {"error": errors[layer["name"]]} for layer in describe_layers(model)]
    if as_json:
        print_json(
            {"out": str(out), "parameters_before": before, "parameters": after, "layers": layers}
        )
        return
    print_layers(layers)
    say(f"\nFrom {before:,} parameters to {after:,}, in {out}.")
    say(f"Next: pympo train --from {shlex.quote(str(out))}")
