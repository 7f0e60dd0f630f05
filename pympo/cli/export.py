"""`pympo export`."""

import click

import pympo
from pympo.arguments.export import ExportArguments
from pympo.cli.options import json_option, model_argument, takes
from pympo.cli.output import print_json, say


@click.command()
@model_argument
@takes(ExportArguments)
@json_option
def export(asked: ExportArguments, as_json: bool) -> None:
    """Write a model for onnxruntime, transformers, PEFT, Julia or NumPy."""
    from pympo.julia.models import next_steps

    out, file_format = pympo.export(**vars(asked)), asked.format
    size = sum(file.stat().st_size for file in [out, *out.rglob("*")] if file.is_file())
    check = {}
    if file_format == "onnx":
        from pympo.exporters.onnx.folder import read_check

        check = read_check(out)
    if as_json:
        print_json({"out": str(out), "format": file_format, "bytes": size, **check})
        return
    say(f"Wrote {size:,} bytes to {out}.")
    if check:
        graphs = sum(file.stat().st_size for file in out.glob("*.onnx*"))
        inputs = f"texts of up to {check['longest']:,} tokens" if "longest" in check else "noise"
        say(
            f"The ONNX files have {graphs:,} of them. On {inputs}, their outputs differ from the "
            f"model's by {100 * check['error']:.2g}%."
        )
    if "token_error" in check:
        say(f"Before pooling, those of single tokens differ by {100 * check['token_error']:.2g}%.")
    if "same_tokens" in check:
        say(f"They choose {check['same_tokens']:.1%} of the tokens that the model generates there.")
    if file_format in ("picogpt", "mpo"):
        say("\n" + next_steps(out, file_format))
