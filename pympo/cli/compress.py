"""`pympo compress`."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Literal

import click

from pympo.cli.options import (
    POSITIVE,
    corpus_options,
    device_option,
    force_option,
    json_option,
    model_argument,
)
from pympo.cli.output import print_json, say
from pympo.errors import PympoError
from pympo.system.progress import remark

_SCORED_TOKENS = 2**17  # of the validation text; all of Tiny Shakespeare's


@click.command()
@model_argument
@click.option("--chi", type=POSITIVE, metavar="N", help="The largest bond.")
@click.option("--tol", type=float, metavar="E", help="The relative error that sets the bonds.")
@click.option(
    "--budget",
    type=float,
    metavar="N",
    help="The most parameters of the whole model, or a fraction of them such as 0.5.",
)
@click.option(
    "--method",
    type=click.Choice(["svd", "als"]),
    help="svd is the paper's TT-SVD; als goes on to fit the layers' outputs on the training text. "
    "Default: als with --budget or --data, and svd otherwise.",
)
@click.option(
    "--target",
    "targets",
    metavar="PATTERN",
    multiple=True,
    help="Only the layers that match, such as 'mlp.*'. May be repeated.",
)
@corpus_options
@click.option(
    "--calibration-tokens", type=POSITIVE, default=32_768, metavar="N", help="Default: 32768."
)
@click.option(
    "--heal-steps",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Then fine-tune, with MODEL as the teacher. A small --budget is reached on the way.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    help="The model file to write; a folder for a Hugging Face model.",
)
@force_option
@device_option
@json_option
def compress(
    model_path: Path,
    chi: int | None,
    tol: float | None,
    budget: float | None,
    method: Literal["svd", "als"] | None,
    targets: tuple[str, ...],
    data: tuple[str, ...] | None,
    encoding: str | None,
    raw: bool,
    text_field: str | None,
    calibration_tokens: int,
    heal_steps: int,
    out: Path,
    force: bool,
    device: str,
    as_json: bool,
) -> None:
    """Turn a model's linear layers into MPOs."""
    if (budget is None) == (chi is None and tol is None):
        raise click.UsageError("Say how far to compress: --chi N, --tol E or --budget N.")
    from pympo.cli.layers import print_layers
    from pympo.compression import pipeline
    from pympo.files.huggingface import is_huggingface
    from pympo.files.models import locate
    from pympo.nn.discovery import count_parameters
    from pympo.system.atomic import require_destination
    from pympo.system.devices import choose_device
    from pympo.system.progress import track
    from pympo.text.windows import spread_batches
    from pympo.workflows.corpora import find_corpus
    from pympo.workflows.healing import heal, plan_healing, pruned_layers, require_healable
    from pympo.workflows.opened import CharacterModel, open_model

    model_path = locate(model_path)
    require_destination(out, is_folder=is_huggingface(model_path), replace=force)
    if heal_steps:
        require_healable(model_path, out, force)
    where = choose_device(device)
    model = open_model(model_path, where)
    method = method or ("svd" if budget is None and data is None else "als")
    try:
        corpus = find_corpus(
            model.corpus, data=data, encoding=encoding, raw=raw, text_field=text_field
        )
    except PympoError as error:
        if data or encoding or raw or text_field or heal_steps or method == "als":
            raise
        corpus = None
        remark(f"The loss is not measured. {error}")

    held_out = None if corpus is None else model.tokens(corpus, "val")[:_SCORED_TOKENS]
    batches = None
    if corpus is not None and method == "als":
        text = model.tokens(corpus, "train")
        batches = spread_batches(text, model.context, calibration_tokens, model.tokens_per_pass)

    def measure() -> dict[str, float]:
        scores = {} if held_out is None else vars(model.score_tokens(held_out))
        return {"parameters": count_parameters(model.network), **scores}

    stages = {"before": measure()}
    prune_to = 0
    if heal_steps and budget is not None:
        chi, budget, prune_to = plan_healing(model.network, budget, targets or None, heal_steps)
    network = pipeline.compress(
        model.network,
        chi=chi,
        tol=tol,
        budget=budget,
        calibration=batches,
        targets=targets or None,
        method=method,
        inplace=True,
        progress=track,
    )
    layers = vars(network)["compression_report"]
    stages["compressed"] = measure()
    if heal_steps and corpus is not None and isinstance(model, CharacterModel):
        recipe = {"steps": heal_steps, "budget": prune_to}
        model.network = heal(model.network, model_path, corpus, recipe, out, where, force)
        if prune_to:
            layers = pruned_layers(layers, model.network, model_path)
        stages["healed"] = measure()
        if stages["healed"]["loss"] > stages["compressed"]["loss"] and not prune_to:
            remark("Healing raised the loss; give it more steps, or train with a lower --lr.")
    if isinstance(model, CharacterModel) and corpus and (heal_steps or model.corpus is None):
        model.corpus = corpus.record
    model.save(out)

    if as_json:
        report = {"out": str(out), "method": method, **[*stages.values()][-1]}
        print_json({**report, "stages": stages, "layers": [asdict(layer) for layer in layers]})
        return
    print_layers(layers)
    _print_stages(stages)
    say(f"\nWrote {out}.")
    if isinstance(model, CharacterModel) and not heal_steps:
        command = ["--from", str(out), "--teacher", str(model_path), "--steps", "2000"]
        command += [] if corpus else ["--data", "FILE"]
        say(f"Next: pympo train {shlex.join(command)}")


def _print_stages(stages: dict[str, dict[str, float]]) -> None:
    say()
    for name, stage in stages.items():
        line = f"{name:<10} {stage['parameters']:>13,} parameters"
        if "loss" in stage:
            line += f"   validation loss {stage['loss']:.4f}   accuracy {stage['accuracy']:.2%}"
        say(line)
