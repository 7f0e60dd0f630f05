"""`pympo finetune`."""

import click

import pympo
from pympo.arguments.finetune import FinetuneArguments
from pympo.cli.options import json_option, model_argument, takes
from pympo.cli.output import print_json, say
from pympo.system.progress import remark
from pympo.system.terminal import shell_command


@click.command()
@model_argument
@takes(FinetuneArguments)
@json_option
def finetune(asked: FinetuneArguments, as_json: bool) -> None:
    """Train a small adapter for a language model or a classifier.

    A language model takes text, or records such as chats. A classifier takes a CSV, TSV or JSON
    file of texts and labels, and an encoder such as BERT gets a new head for them. The adapter is
    saved alone, and opens wherever a MODEL does.
    """
    if (out := asked.out) is None:
        raise click.UsageError("Missing option '--out'.")
    remark(f"Opening {asked.model}")
    from pympo.data.scoring import score_line
    from pympo.nn.adapters import describe_adapter
    from pympo.system.cpu import keep_freed_memory
    from pympo.tasks import LanguageModel, task_for

    keep_freed_memory()
    model = pympo.finetune(**vars(asked))
    if not hasattr(model, "finetuning_scores"):  # under torchrun, another process reports
        return
    size = sum(file.stat().st_size for file in [out, *out.glob("*")] if file.is_file())
    trained = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
    adapter, scores = describe_adapter(model), model.finetuning_scores
    if as_json:
        sizes = {"bytes": size, "trained_parameters": trained}
        print_json({"out": str(out), **sizes, "adapter": adapter, **scores})
        return
    for stage, score in scores.items():
        say(f"{stage:<7} validation {score_line(score)}")
    say(f"Trained {trained:,} parameters, and wrote {size:,} bytes to {out}.")
    if isinstance(task_for(model), LanguageModel):
        command = "pympo", "generate", str(out), "--prompt", "The", "--tokens", "100"
        say(f"Next: {shell_command(*command)}")
