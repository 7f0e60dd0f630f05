"""How well weights fit an MPO: the errors of TT-SVD, and the spectra of the bonds."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from statistics import fmean
from textwrap import fill
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from pympo.study.results import Results
from pympo.study.style import (
    COLOURS,
    GREY,
    MARKERS,
    add_legend,
    bond_style,
    grid_of,
    panels,
    titled,
)
from pympo.study.tables import decomposed
from pympo.study.training_figures import by_panel
from pympo.study.weights import LayerRecord, Weights
from pympo.tensor.layout import Layout

_BOND_LINES: Any = "-", "--", ":", "-."
_RANDOM = {"color": GREY, "lw": 4, "alpha": 0.4}
_WEIGHTS = {"color": COLOURS[0], "marker": MARKERS[0]}


def errors(results: Results) -> Figure | None:
    """The error of each kind of layer, as a mean over blocks and seeds."""
    if not (models := decomposed(results)):
        return None
    figure, all_axes = panels([f"weights: {title}" for title, _, _ in models], sharey=True)
    for axes, (_, _, seeds) in zip(all_axes, models, strict=True):
        found: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        for weights in seeds:
            for each in weights.reconstructions:
                for layer, error in zip(weights.layers, each.errors, strict=True):
                    found[layer.role][each.chi].append(error)
        for (role, by_chi), colour, marker in zip(found.items(), cycle(COLOURS), cycle(MARKERS)):
            chis = sorted(by_chi)
            means = [fmean(by_chi[chi]) for chi in chis]
            axes.plot(chis, means, color=colour, marker=marker, label=role)
        _powers(axes, 2)
        axes.set(xlabel="bond χ", ylabel="relative error of TT-SVD", ylim=(-0.03, 1.03))
    return add_legend(figure)


def spectra(results: Results) -> Figure | None:
    """A row for each setting and a column for each part of the network."""
    rows = by_panel(results.of_family("dense", "mpo", "finetuned", "budget"))
    layers = [r for groups in rows.values() for g in groups for r in g.first.weights.layers]
    if not (parts := list(dict.fromkeys(_part(layer.role) for layer in layers))):
        return None
    figure, grid = grid_of(len(rows), len(parts), width=3.3, sharey=True)
    for row, (title, groups) in zip(grid, rows.items(), strict=True):
        for axes, part in zip(row, parts, strict=True):
            for group in groups:
                if random := group.first.random_weights:
                    _draw_spectra(axes, _of_part([random], part), "random", _RANDOM)
                seeds = _of_part([run.weights for run in group.runs], part)
                _draw_spectra(axes, seeds, group.model, bond_style(results, group))
            titled(axes, part)
            _spectrum_axes(axes)
        row[0].set_ylabel(f"{fill(title, 30)}\nσ / ‖σ‖")
    return _with_legend_of_bonds(figure, layers)


def spectra_beside_random(layers: Sequence[LayerRecord], random: Sequence[LayerRecord]) -> Figure:
    """A panel for each kind of layer of one model. Each layer has its like in `random`."""
    kinds: dict[tuple[str, Layout], list[int]] = defaultdict(list)
    for index, layer in enumerate(layers):
        kinds[layer.role, layer.layout].append(index)
    titles = [f"{role}, {each.out_features} × {each.in_features}" for role, each in kinds]
    figure, all_axes = panels(titles, sharey=True)
    for axes, indices in zip(all_axes, kinds.values(), strict=True):
        _draw_spectra(axes, [random[indices[0]]], "random", _RANDOM)
        _draw_spectra(axes, [layers[index] for index in indices], "weights", _WEIGHTS)
        _spectrum_axes(axes)
    figure.supylabel("σ / ‖σ‖", fontsize="medium")
    return _with_legend_of_bonds(figure, layers)


def _spectrum_axes(axes: Axes) -> None:
    _powers(axes, 4)
    axes.set(xlabel="index", yscale="log")
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())


def _with_legend_of_bonds(figure: Figure, layers: Sequence[LayerRecord]) -> Figure:
    bonds = range(1, max(len(layer.spectra) for layer in layers) + 1)
    lines = (Line2D([], [], color=GREY, linestyle=line) for line in cycle(_BOND_LINES))
    return add_legend(figure, zip(lines, (f"bond {bond}" for bond in bonds), strict=False))


def _draw_spectra(
    axes: Axes, layers: Sequence[LayerRecord], label: str, style: dict[str, Any]
) -> None:
    """A line for each bond: the mean over the layers, of those that reach so far."""
    found: dict[int, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for layer in layers:
        for bond, spectrum in enumerate(layer.spectra):
            for index, sigma in enumerate(spectrum, start=1):
                found[bond][index].append(sigma)
    for (bond, by_index), line in zip(found.items(), cycle(_BOND_LINES)):
        means = [max(1e-4, fmean(sigmas)) for sigmas in by_index.values()]
        look: Any = style | {"linestyle": line, "markevery": [len(means) - 1]}
        axes.plot(list(by_index), means, label=label if bond == 0 else None, **look)


def _of_part(seeds: list[Weights], part: str) -> list[LayerRecord]:
    return [layer for weights in seeds for layer in weights.layers if _part(layer.role) == part]


def _part(role: str) -> str:
    return "attention" if role.startswith("attention") else role


def _powers(axes: Axes, base: int) -> None:
    axes.set_xscale("log", base=base)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
