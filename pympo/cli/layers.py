"""The tables of a model's linear layers, of its networks and of its spectra."""

from collections.abc import Callable, Sequence
from math import prod
from typing import TYPE_CHECKING, Any

from pympo.cli.output import print_table
from pympo.compression.summary import LayerReport, LayerSummary

if TYPE_CHECKING:
    from pympo.study.spectra import LayerSpectra


def print_layers(layers: Sequence[LayerSummary]) -> None:
    columns: dict[str, Callable[..., str]] = {
        "layer": lambda layer: layer.name,
        "shape": lambda layer: _join("×", layer.shape),
        "modes (out × in)": _modes,
        "bonds": lambda layer: _join(",", layer.bonds),
        "parameters": lambda layer: f"{layer.parameters:,}",
        "ratio": lambda layer: f"{layer.compression:.1f}×",
    }
    if any(layer.bits for layer in layers):  # then the ratio of parameters says little
        del columns["ratio"]
        columns["bits"] = lambda layer: _join(",", layer.bits)
        columns["bytes"] = lambda layer: f"{layer.nbytes:,}"
    if reports := [layer for layer in layers if isinstance(layer, LayerReport)]:
        columns["error"] = lambda layer: f"{layer.error:.3f}"
        if any(report.output_error is not None for report in reports):
            columns["on data"] = lambda r: (
                "-" if r.output_error is None else f"{r.output_error:.3f}"
            )
    rows = ([cell(layer) for cell in columns.values()] for layer in layers)
    print_table(list(columns), rows, text_columns=4)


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
        "modes (out × in)": _both_sides,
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


def _both_sides(layer: "LayerSummary | LayerSpectra") -> str:
    return f"{_join('·', layer.out_modes)} × {_join('·', layer.in_modes)}"


def _modes(layer: LayerSummary) -> str:
    if layer.kind == "mpo":
        return _both_sides(layer)
    if layer.kind == "adapted" and layer.out_modes:
        return f"adapted by {_both_sides(layer)}"
    note = getattr(layer, "note", None)
    return f"{layer.kind}: {note}" if note else layer.kind


def _join(separator: str, sizes: Sequence[int] | None) -> str:
    return separator.join(map(str, sizes)) if sizes else "-"
