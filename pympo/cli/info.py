"""`pympo info`."""

from dataclasses import asdict
from math import prod

import click

from pympo.cli.options import json_option, model_argument
from pympo.cli.output import print_json, say


@click.command()
@model_argument
@json_option
def info(model_path: str, as_json: bool) -> None:
    """Show a model's size, alphabet, config, networks and layers."""
    from pympo.cli.layers import print_layers, print_networks
    from pympo.compression.summary import summarise
    from pympo.nn.discovery import count_parameters
    from pympo.nn.networked import describe_networks
    from pympo.tasks import open_task

    model = open_task(model_path)
    layers = summarise(model.network)
    parameters = count_parameters(model.network)
    dense = parameters + sum(prod(layer.shape) - layer.parameters for layer in layers)
    facts, networks = model.describe(), describe_networks(model.network)
    if as_json:
        sizes = {"parameters": parameters, "dense_parameters": dense}
        parts = {"layers": [asdict(layer) for layer in layers], "networks": networks}
        print_json(sizes | facts | parts)
        return
    say(f"parameters  {parameters:,} (dense: {dense:,}; compression {dense / parameters:.1f}×)")
    config = {name: size for name, size in facts["config"].items() if size is not None}
    say(f"config      {', '.join(f'{name} {size}' for name, size in config.items())}")
    say(f"class       {facts['class']}")
    if "classes" in facts:
        say(f"classes     {', '.join(facts['classes'])}")
    if facts["alphabet"]:
        say(f"alphabet    {facts['alphabet']!r}")
        say(f"corpus      {facts['corpus']['name'] if facts['corpus'] else 'not recorded'}")
        say(f"step        {facts['step']:,}")
    say()
    if networks:
        print_networks(networks)
        say()
    print_layers(layers)
