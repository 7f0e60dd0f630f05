"""`pympo finetune`."""

from pathlib import Path
from typing import Any

import click

from pympo.cli.options import (
    POSITIVE,
    SEED,
    corpus_options,
    device_option,
    force_option,
    json_option,
    label_option,
    model_argument,
    modes_option,
    sites_option,
)
from pympo.cli.output import print_json, resumable, say
from pympo.cli.training_options import RATE, stated, tensorboard_option
from pympo.system.progress import remark
from pympo.system.terminal import shell_command
from pympo.tensor.networks.description import ADAPTERS


@click.command()
@model_argument
@click.option(
    "--adapter",
    type=click.Choice(list(ADAPTERS)),
    help="mpo, the default, is an MPO on each layer. shared is one tensor train for all blocks, "
    "and also exports as a LoRA.",
)
@click.option(
    "--chi", type=POSITIVE, metavar="N", help="The bonds. Default: 2 for mpo, and 8 for shared."
)
@click.option(
    "--target",
    "targets",
    metavar="PATTERN",
    multiple=True,
    help="Only the layers that match, such as 'mlp.*'. May be repeated. "
    "Default: the linear layers of the blocks.",
)
@modes_option
@sites_option
@corpus_options
@label_option
@click.option("--steps", type=POSITIVE, metavar="N", help="Default: 200.")
@click.option("--lr", type=RATE, help="The peak learning rate. Default: 0.01.")
@click.option(
    "--batch-size",
    type=POSITIVE,
    metavar="N",
    help="Windows or rows in a step. Default: 4 windows, 8 records, or 32 labelled rows.",
)
@click.option(
    "--context",
    type=POSITIVE,
    metavar="N",
    help="The most tokens in one. Default: 256 in a window, 1,024 in a record, and a whole row.",
)
@click.option("--seed", type=SEED, metavar="N", help="Of the adapter and the batches. Default: 0.")
@click.option(
    "--bfloat16/--no-bfloat16",
    default=None,
    help="Run under autocast, where the device has bfloat16 natively. Default: yes.",
)
@click.option("--resume", is_flag=True, help="Continue this command where it was interrupted.")
@tensorboard_option
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    help="The adapter's folder; a file for a PicoGPT.",
)
@force_option
@device_option
@json_option
def finetune(model_path: str, out: Path, force: bool, as_json: bool, **flags: Any) -> None:
    """Train a small adapter for a language model or a classifier.

    A language model takes text, or records such as chats. A classifier takes a CSV, TSV or JSON
    file of texts and labels, and an encoder such as BERT gets a new head for them. The adapter is
    saved alone, and opens wherever a MODEL does.
    """
    remark(f"Opening {model_path}")
    from pympo.api.finetune import finetune as finetune_model
    from pympo.nn.adapters import describe_adapter
    from pympo.system.allocator import keep_freed_memory
    from pympo.tasks import LanguageModel, open_task

    keep_freed_memory()
    with resumable():
        model = finetune_model(model_path, out=out, overwrite=force, **stated(flags))
    if not hasattr(model, "finetuning_scores"):  # under torchrun, another process reports
        return
    size = sum(file.stat().st_size for file in [out, *out.glob("*")] if file.is_file())
    trained = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
    adapter, scores = describe_adapter(model), model.finetuning_scores
    if as_json:
        sizes = {"bytes": size, "trained_parameters": trained}
        print_json({"out": str(out), **sizes, "adapter": adapter, **scores})
        return
    task = open_task(model)
    for stage, score in scores.items():
        say(f"{stage:<7} validation {task.summary(score)}")
    say(f"Trained {trained:,} parameters, and wrote {size:,} bytes to {out}.")
    if isinstance(task, LanguageModel):
        command = "pympo", "generate", str(out), "--prompt", "The", "--tokens", "100"
        say(f"Next: {shell_command(*command)}")
