"""`pympo info`."""

from dataclasses import asdict
from pathlib import Path

import click

from pympo.cli.options import json_option, model_argument
from pympo.cli.output import print_json, say


@click.command()
@model_argument
@json_option
def info(model_path: Path, as_json: bool) -> None:
    """Show a model's size, alphabet, config and layers."""
    from pympo.cli.layers import describe_layers, print_layers
    from pympo.files.models import read_model
    from pympo.nn.layers import count_parameters

    stored = read_model(model_path)
    model = stored.model
    parameters, dense = count_parameters(model), model.config.dense_parameters
    if as_json:
        print_json(
            {
                "parameters": parameters,
                "dense_parameters": dense,
                "alphabet": model.alphabet.characters,
                "config": asdict(model.config),
                "corpus": stored.corpus and asdict(stored.corpus),
                "step": stored.step,
                "layers": describe_layers(model),
            }
        )
        return
    say(f"parameters  {parameters:,} (dense: {dense:,}; compression {dense / parameters:.1f}×)")
    say(f"alphabet    {model.alphabet.characters!r}")
    say(f"config      {', '.join(f'{k} {v}' for k, v in asdict(model.config).items())}")
    say(f"corpus      {stored.corpus.name if stored.corpus else 'not recorded'}")
    say(f"step        {stored.step:,}\n")
    print_layers(describe_layers(model))
