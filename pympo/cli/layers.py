"""The table of a model's linear layers."""

from typing import Any

from torch import nn

from pympo.cli.output import print_table
from pympo.nn.layers import linear_layers, weight_parameters
from pympo.nn.linear import MPOLinear


def describe_layers(model: nn.Module) -> list[dict[str, Any]]:
    """One JSON object for each layer. `compression` is dense ÷ stored weight parameters."""
    return [
        {
            "name": name,
            "shape": [layer.out_features, layer.in_features],
            **{
                key: getattr(layer, key) if isinstance(layer, MPOLinear) else None
                for key in ("out_modes", "in_modes", "bonds")
            },
            "parameters": weight_parameters(layer),
            "compression": layer.out_features * layer.in_features / weight_parameters(layer),
        }
        for name, layer in linear_layers(model).items()
    ]


def print_layers(layers: list[dict[str, Any]]) -> None:
    columns = {
        "layer": lambda layer: layer["name"],
        "shape": lambda layer: _join("×", layer["shape"]),
        "out modes": lambda layer: _join("·", layer["out_modes"]),
        "in modes": lambda layer: _join("·", layer["in_modes"]),
        "bonds": lambda layer: _join(",", layer["bonds"]),
        "size": lambda layer: f"{layer['parameters']:,}",
        "ratio": lambda layer: f"{layer['compression']:.1f}×",
    }
    if "error" in layers[0]:
        columns["error"] = lambda layer: f"{layer['error']:.3f}"
    rows = ([cell(layer) for cell in columns.values()] for layer in layers)
    print_table(list(columns), rows, text_columns=5)


def _join(separator: str, sizes: list[int] | None) -> str:
    return separator.join(map(str, sizes)) if sizes else "-"
