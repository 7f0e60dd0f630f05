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
    """Show a model's parameters, bytes, alphabet, config, networks and layers."""
    from pympo.cli.layers import print_layers, print_networks
    from pympo.compression.size import megabytes
    from pympo.compression.summary import summarise
    from pympo.nn.discovery import count_bytes, count_parameters
    from pympo.nn.networked import describe_networks
    from pympo.tasks import open_task

    model = open_task(model_path)
    layers = summarise(model.network)
    parameters, size = count_parameters(model.network), count_bytes(model.network)
    dense = parameters + sum(prod(layer.shape) - layer.parameters for layer in layers)
    facts, networks = model.describe(), describe_networks(model.network)
    if as_json:
        sizes = {"parameters": parameters, "dense_parameters": dense, "bytes": size}
        parts = {"layers": [asdict(layer) for layer in layers], "networks": networks}
        print_json(sizes | facts | parts)
        return
    say(f"parameters  {parameters:,} (dense: {dense:,}; compression {dense / parameters:.1f}×)")
    say(f"bytes       {size:,} ({megabytes(size)}; dense in float32: {megabytes(4 * dense)})")
    config = {name: value for name, value in facts["config"].items() if value is not None}
    say(f"config      {', '.join(f'{name} {value}' for name, value in config.items())}")
    say(f"class       {facts['class']}")
    if "classes" in facts:
        say(f"classes     {', '.join(facts['classes'])}")
    if facts.get("original"):
        say(f"original    {facts['original']}")
    if facts["alphabet"]:
        say(f"alphabet    {facts['alphabet']!r}")
        say(f"corpus      {facts['corpus']['name'] if facts['corpus'] else 'not recorded'}")
        say(f"step        {facts['step']:,}")
    say()
    if networks:
        print_networks(networks)
        say()
    print_layers(layers)
