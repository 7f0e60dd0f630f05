"""The tables of a model's linear layers, of its networks and of its spectra."""

from collections.abc import Callable, Sequence
from math import prod
from typing import TYPE_CHECKING, Any

from pympo.cli.output import print_table
from pympo.compression.summary import TEXT_COLUMNS, LayerSummary, both_modes, layer_table

if TYPE_CHECKING:
    from pympo.study.spectra import LayerSpectra


def print_layers(layers: Sequence[LayerSummary]) -> None:
    headings, *rows = layer_table(layers)
    print_table(headings, rows, TEXT_COLUMNS)


def print_networks(networks: Sequence[dict[str, Any]]) -> None:
    """A row for each node."""
    rows = []
    for network in networks:
        first, *others = network["layers"]
        about = [network["name"], f"{first} and {len(others)} more" if others else first]
        for node, sizes in network["nodes"].items():
            indices = " × ".join(f"{index} {size}" for index, size in sizes.items())
            rows.append([*about, node, indices, f"{prod(sizes.values()):,}"])
            about = ["", ""]
    print_table(["network", "gives", "node", "indices", "size"], rows, text_columns=4)


def print_spectra(layers: Sequence["LayerSpectra"]) -> None:
    columns: dict[str, Callable[[LayerSpectra], str]] = {
        "layer": lambda layer: layer.name,
        "modes (out × in)": lambda layer: both_modes(layer.out_modes, layer.in_modes),
        "entropies": lambda layer: " ".join(f"{each:.2f}" for each in layer.entropies),
        "if random": lambda layer: " ".join(f"{each:.2f}" for each in layer.random_entropies),
        "χ": lambda layer: str(layer.chi),
        "MPO": lambda layer: f"{layer.mpo_parameters / layer.dense_parameters:.0%}",
        "rank": lambda layer: str(layer.rank),
        "low rank": lambda layer: f"{layer.low_rank_parameters / layer.dense_parameters:.0%}",
        "suits": lambda layer: layer.suits,
    }
    rows = ([cell(layer) for cell in columns.values()] for layer in layers)
    print_table(list(columns), rows, text_columns=4)
