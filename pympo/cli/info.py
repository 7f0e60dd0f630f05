"""`pympo info`."""

from contextlib import nullcontext
from dataclasses import asdict
from math import prod
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import click

from pympo.arguments.shared import Layouts
from pympo.cli.options import flags, json_option, model_argument
from pympo.cli.output import print_json, say
from pympo.errors import option
from pympo.system.progress import remark

if TYPE_CHECKING:
    from pympo.store.base import Store
    from pympo.study.spectra import ModelSpectra

_USUAL_TOLERANCE = 0.1


@click.command()
@model_argument
@click.option(
    "--spectra",
    is_flag=True,
    help="Tell whether MPOs suit the weights: each layer's bond entropies beside a random "
    "matrix's, and the bond and the rank that it needs.",
)
@click.option(
    "--tol",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="E",
    help=f"The relative error that they must keep within. Default: {_USUAL_TOLERANCE}.",
)
@click.option(
    "--target",
    "targets",
    metavar="PATTERN",
    multiple=True,
    help="Measure only the layers that match, such as 'mlp.*'. May be repeated.",
)
@flags(Layouts)
@click.option(
    "--figure",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw the spectra into this .png or .pdf file.",
)
@click.option("--force", is_flag=True, help="Replace what is already at --figure.")
@json_option
def info(model: str, spectra: bool, as_json: bool, **given: Any) -> None:
    """Show a model's parameters, bytes, config and layers, or whether MPOs suit it."""
    if not spectra and (first := next((name for name in given if given[name]), None)):
        raise click.UsageError(f"{option(first)} concerns the spectra; add --spectra.")
    from pympo.api.models import open_model

    if spectra:
        _show_spectra(model, as_json, **given)
    else:
        _show_model(*open_model(model), as_json)


def _show_spectra(
    model: str,
    as_json: bool,
    tol: float | None,
    targets: tuple[str, ...],
    modes: tuple[str, ...],
    sites: int | None,
    figure: Path | None,
    force: bool,
) -> None:
    from pympo.api.destination import claimed
    from pympo.api.models import load
    from pympo.nn.modes import checked_modes
    from pympo.study.spectra import measure_spectra, require_figure_path

    modes = checked_modes(modes)
    if figure:
        require_figure_path(figure, force)
    with claimed(figure) if figure else nullcontext():
        model = load(model)
        found = measure_spectra(model, tol or _USUAL_TOLERANCE, targets or None, modes, sites)
        if as_json:
            print_json(found.as_json())
        else:
            _print_spectra(found)
        if figure:
            found.write_figure(figure)
            remark(f"Wrote {figure}.")


def _print_spectra(found: "ModelSpectra") -> None:
    from pympo.cli.layers import print_spectra

    print_spectra(found.layers)
    key = (
        f"Entropies are in nats, one for each bond. χ and rank are what {100 * found.tol:g}% error "
        "needs, and each is followed by its share of the dense parameters. Only the weights are "
        "judged: calibration and healing can go further."
    )
    say(f"\n{fill(key, 100)}\n\n{fill(found.verdict(), 100)}")


def _show_model(model: Any, store: "Store", as_json: bool) -> None:
    from pympo.cli.layers import print_layers, print_networks
    from pympo.compression.size import megabytes
    from pympo.compression.summary import summarise
    from pympo.nn.adapters import describe_adapter
    from pympo.nn.discovery import count_bytes, count_parameters
    from pympo.nn.networked import describe_networks

    layers = summarise(model)
    parameters, size = count_parameters(model), count_bytes(model)
    dense = parameters + sum(prod(layer.shape) - layer.parameters for layer in layers)
    facts, networks = store.describe(model), describe_networks(model)
    if adapter := describe_adapter(model):
        base = store.base_of(model)
        facts["adapter"] = adapter = adapter | {"base": base and base.name}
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
    if adapter:
        line = "{kind}, χ = {chi}: {parameters:,} parameters on {layers} layers of {base}"
        say(f"adapter     {line.format(**adapter)}")
    if facts["alphabet"]:
        say(f"alphabet    {facts['alphabet']!r}")
        say(f"corpus      {facts['corpus']['name'] if facts['corpus'] else 'not recorded'}")
        say(f"step        {facts['step']:,}")
    say()
    if networks:
        print_networks(networks)
        say()
    print_layers(layers)
