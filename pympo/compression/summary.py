"""A description of each weight, before or after compression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from math import prod
from typing import Any, Self

from torch import nn

from pympo.compression.fisher import relative
from pympo.compression.fitting import Fit
from pympo.nn.discovery import is_linear
from pympo.nn.formats import Adapted, Bands, Factored, PlainCores, Quantised, WeightFormat
from pympo.nn.weights import Weight, find_weights
from pympo.system.terminal import printable
from pympo.tensor.layout import Modes

TEXT_COLUMNS = 4
"""The first columns of `layer_table`, which are set left. The numbers after them are set right."""


@dataclass(frozen=True)
class LayerSummary:
    name: str
    kind: str
    """One of "mpo", "low-rank", "banded", "codebook", "network", "adapted" and "dense"."""
    shape: tuple[int, int]
    """(out, in)"""
    out_modes: Modes | None
    in_modes: Modes | None
    bonds: tuple[int, ...] | None
    """Of a banded table, the largest of each band; a dense band has its full rank. Of an adapted
    weight, these and the modes are its update's."""
    parameters: int
    """Of the weight."""
    compression: float
    """out · in ÷ parameters"""
    nbytes: int = field(default=0, kw_only=True)
    """Of the weight's tensors."""
    bits: tuple[int, ...] = field(default=(), kw_only=True)
    """The precisions of its rounded matrices, the highest first. It is empty for floats."""

    @classmethod
    def of(cls, weight: Weight, **more: Any) -> Self:
        """A weight with several names goes by that of its first linear layer."""
        name = next((name for name, user in weight.users.items() if is_linear(user)), weight.name)
        bonds, layout = weight.bonds, weight.layout
        if isinstance(weight.form, Adapted) and isinstance(
            update := weight.form.update, PlainCores
        ):
            bonds, layout = update.bonds, update.layout
        outs, ins = (None, None) if bonds is None else (layout.out_modes, layout.in_modes)
        if isinstance(weight.form, Bands):
            bonds = tuple(map(_rank, weight.form.bands))
        elif isinstance(weight.form, Factored):
            bonds = (weight.form.rank,)
        sizes = weight.parameters, prod(weight.shape) / weight.parameters
        dense = prod(weight.shape) * weight.dtype.itemsize
        more["nbytes"] = dense if weight.form is None else weight.form.nbytes
        parts = () if weight.form is None else weight.form.modules()
        more["bits"] = tuple(sorted({p.bits for p in parts if isinstance(p, Quantised)})[::-1])
        return cls(name, weight.kind, weight.shape, outs, ins, bonds, *sizes, **more)


@dataclass(frozen=True)
class LayerReport(LayerSummary):
    error: float = 0.0
    """‖W − Ŵ‖_F / ‖W‖_F"""
    output_error: float | None = None
    """‖(W − Ŵ) S‖_F / ‖W S‖_F, where the calibration data reached the layer.

    With a budget and `bits`, it is that of the factors before they were rounded.
    """
    note: str | None = None
    """Why the layer was left as it is, or that the calibration data never reached it."""

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        restored: dict[str, Any] = {
            k: tuple(v) if type(v) is list else v for k, v in fields.items()
        }
        return cls(**restored)


class CompressionReport(list[LayerReport]):
    """A list with a row for each weight, which shows as a table, also in a notebook."""

    def __repr__(self) -> str:
        table = layer_table(self)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        sides = "<" * TEXT_COLUMNS + ">" * len(widths)
        return "\n".join("  ".join(map("{:{}{}}".format, row, sides, widths)) for row in table)

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            sides = ["left"] * TEXT_COLUMNS + ["right"] * len(cells)
            cell = f'<{tag} style="text-align: {{}}">{{}}</{tag}>'.format
            return f"<tr>{''.join(map(cell, sides, map(escape, cells)))}</tr>"

        headings, *layers = layer_table(self)
        body = "".join(row(cells, "td") for cells in layers)
        return f"<table><thead>{row(headings, 'th')}</thead><tbody>{body}</tbody></table>"


def layer_table(layers: Sequence[LayerSummary]) -> list[list[str]]:
    """The headings, and then the cells of each layer."""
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
    rows = ([printable(cell(layer)) for cell in columns.values()] for layer in layers)
    return [list(columns), *rows]


def both_modes(out_modes: Modes | None, in_modes: Modes | None) -> str:
    return f"{_join('·', out_modes)} × {_join('·', in_modes)}"


def summarise(model: nn.Module) -> list[LayerSummary]:
    """Of the linear layers, and of the embeddings that are compressed."""
    return [LayerSummary.of(w) for w in find_weights(model) if w.linears or w.form is not None]


def report_on(model: nn.Module, fits: Mapping[Weight, Fit]) -> CompressionReport:
    """On what these weights have become in `model`."""
    now = {name: weight for weight in find_weights(model) for name in weight.names}
    return CompressionReport(
        LayerReport.of(now[old.name], error=fit.error, output_error=fit.output_error, note=fit.note)
        for old, fit in fits.items()
    )


def compared(
    model: nn.Module, notes: Mapping[Weight, str | None], factorised: Sequence[LayerReport] = ()
) -> CompressionReport:
    """On these weights of the original, with the distance that `model`'s now have from them.

    Output errors need the original's calibration, so they are those of the `factorised` report.
    """
    output_errors = {layer.name: layer.output_error for layer in factorised}
    now, fits = {name: weight for weight in find_weights(model) for name in weight.names}, {}
    for weight, note in notes.items():
        old = weight.matrix()
        error = relative(
            (old - now[weight.name].matrix().to(old)).square().sum(), old.square().sum()
        )
        fits[weight] = Fit(error=error, note=note)
    report = report_on(model, fits)
    return CompressionReport(replace(r, output_error=output_errors.get(r.name)) for r in report)


def untouched(model: nn.Module) -> list[LayerReport]:
    """The arrays that belong to no linear layer or embedding, so that none goes unmentioned."""
    ours = {p for w in find_weights(model) for layer in w.layers for p in layer.parameters()}
    reports = []
    for name, parameter in model.named_parameters():
        if parameter not in ours and sum(size > 1 for size in parameter.shape) > 1:
            owner = model.get_submodule(name.rpartition(".")[0])
            kind = "convolution" if "Conv" in type(owner).__name__ else "bare array"
            size, note = parameter.numel(), f"a {kind}, which pympo does not compress"
            shape = len(parameter), size // len(parameter)
            name = name.removesuffix(".weight")
            sizes: dict[str, Any] = {
                "parameters": size,
                "compression": 1,
                "nbytes": parameter.nbytes,
            }
            reports.append(LayerReport(name, "dense", shape, None, None, None, note=note, **sizes))
    return reports


def _rank(band: WeightFormat) -> int:
    """Its largest bond, or its full rank if it is dense."""
    return (
        band.rank if isinstance(band, Factored) else max(getattr(band, "bonds", [min(band.shape)]))
    )


def _modes(layer: LayerSummary) -> str:
    if layer.kind == "mpo":
        return both_modes(layer.out_modes, layer.in_modes)
    if layer.kind == "adapted" and layer.out_modes:
        return f"adapted by {both_modes(layer.out_modes, layer.in_modes)}"
    note = getattr(layer, "note", None)
    return f"{layer.kind}: {note}" if note else layer.kind


def _join(separator: str, sizes: Sequence[int] | None) -> str:
    return separator.join(map(str, sizes)) if sizes else "-"
