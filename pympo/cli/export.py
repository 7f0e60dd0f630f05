"""`pympo export`."""

from pathlib import Path

import click

from pympo.cli.options import force_option, json_option, model_argument
from pympo.cli.output import print_json, say


@click.command()
@model_argument
@click.option(
    "--format",
    "file_format",
    type=click.Choice(["onnx", "hf-compact", "hf", "lora", "picogpt", "mpo", "npz"]),
    required=True,
    help="onnx is a folder that onnxruntime runs, at the model's small size. For a Hugging Face "
    "model, hf-compact is as small and opens in transformers with trust_remote_code=True, hf "
    "is a dense folder, and lora is a shared adapter alone, for PEFT. The others merge an adapter. "
    "For a PicoGPT, picogpt is PicoGPT.jl's dense checkpoint, mpo keeps "
    "the cores for PicoMPO.jl, and npz is for NumPy.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    help="The file or folder to write.",
)
@force_option
@json_option
def export(model: str, file_format: str, out: Path, force: bool, as_json: bool) -> None:
    """Write a model for onnxruntime, transformers, PEFT, Julia or NumPy."""
    from pympo.api.export import export
    from pympo.julia.models import next_steps

    export(model, out, file_format, overwrite=force)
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
        model_size = sum(file.stat().st_size for file in out.glob("model.onnx*"))
        say(
            f"model.onnx has {model_size:,} of them. On texts of up to {check['longest']:,} "
            f"tokens, its outputs differ from the model's by {100 * check['error']:.2g}%."
        )
    if file_format in ("picogpt", "mpo"):
        say("\n" + next_steps(out, file_format))
