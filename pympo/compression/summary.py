"""A description of each weight, before or after compression."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Self

from torch import nn

from pympo.compression.fisher import relative
from pympo.compression.fitting import Fit
from pympo.nn.discovery import is_linear
from pympo.nn.formats import MPO, Adapted, Bands, Factored, Quantised, WeightFormat
from pympo.nn.weights import Weight, find_weights
from pympo.tensor.layout import Modes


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
        if isinstance(weight.form, Adapted) and isinstance(update := weight.form.update, MPO):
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


def summarise(model: nn.Module) -> list[LayerSummary]:
    """Of the linear layers, and of the embeddings that are compressed."""
    return [LayerSummary.of(w) for w in find_weights(model) if w.linears or w.form is not None]


def report_on(model: nn.Module, fits: Mapping[Weight, Fit]) -> list[LayerReport]:
    """On what these weights have become in `model`."""
    now = {name: weight for weight in find_weights(model) for name in weight.names}
    return [
        LayerReport.of(now[old.name], error=fit.error, output_error=fit.output_error, note=fit.note)
        for old, fit in fits.items()
    ]


def compared(
    model: nn.Module, notes: Mapping[Weight, str | None], factorised: Sequence[LayerReport] = ()
) -> list[LayerReport]:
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
    return [replace(layer, output_error=output_errors.get(layer.name)) for layer in report]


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
