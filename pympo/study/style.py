"""The look that a report's figures share. No two series differ in colour alone."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from itertools import cycle
from math import ceil
from textwrap import fill
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pympo.study.grid import Family
from pympo.study.results import Group, Results

# Okabe and Ito's colour-blind-safe set, without the yellow that white paper swallows.
COLOURS = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000"
MARKERS = "o", "s", "^", "D", "v", "P", "X"
GREY = "#888888"
SETTINGS: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 5,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a $ in a user's flag is a $
}
FAMILY_STYLES: dict[Family, dict[str, Any]] = {
    "dense": {"color": COLOURS[6], "marker": "X", "linestyle": "-"},
    "mpo": {"color": COLOURS[0], "marker": "o", "linestyle": "-"},
    "finetuned": {"color": COLOURS[2], "marker": "^", "linestyle": "-."},
    "budget": {"color": COLOURS[1], "marker": "P", "linestyle": (0, (5, 1))},
    "narrow": {"color": COLOURS[5], "marker": "s", "linestyle": "--"},
    "low-rank": {"color": COLOURS[3], "marker": "D", "linestyle": ":"},
    "rank": {"color": COLOURS[4], "marker": "v", "linestyle": (0, (1, 3))},
    "network": {"color": COLOURS[1], "marker": "*", "linestyle": (0, (3, 1, 1, 1, 1, 1))},
}
_NETWORK_STYLES: dict[str, dict[str, Any]] = {
    "shared": {"color": COLOURS[4], "marker": "*", "linestyle": (0, (7, 1))},
    "chain": {"color": COLOURS[2], "marker": "<", "linestyle": (0, (3, 1, 1, 1))},
    "tree": {"color": COLOURS[3], "marker": ">", "linestyle": (0, (1, 1))},
    "repeated": {"color": GREY, "marker": "h", "linestyle": (0, (3, 3))},
}
_FILLS = {"narrow": "none", "low-rank": "left", "rank": "right", "budget": "top"}


def kind_style(group: Group) -> dict[str, Any]:
    network, of_family = group.first.network, FAMILY_STYLES[group.first.family]
    return dict(_NETWORK_STYLES.get(network.name, of_family) if network else of_family)


def bond_style(results: Results, group: Group) -> dict[str, Any]:
    """The colour and the marker tell the bond, and the line and the filling the kind of model."""
    chis = sorted({each.first.chi for each in results.groups if each.first.chi})
    looks = dict(zip(chis, zip(cycle(COLOURS[:-1]), cycle(MARKERS[:-2])), strict=False))
    style = kind_style(group)
    colour, marker = looks.get(group.first.chi or 0, (style["color"], style["marker"]))
    return style | {
        "color": colour,
        "marker": marker,
        "fillstyle": _FILLS.get(group.first.family, "full"),
    }


def titled(axes: Axes, title: str) -> None:
    axes.set_title(fill(title, 44, break_on_hyphens=False))


def grid_of(rows: int, columns: int, width: float = 4.4, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(7.0, width * columns), 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def panels(titles: Sequence[str], **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A panel for each title, up to three in a row."""
    columns = 2 if len(titles) == 4 else min(3, len(titles))
    figure, grid = grid_of(ceil(len(titles) / columns), columns, **sharing)
    for spare in grid.flat[len(titles) :]:
        spare.remove()
    for axes, title in zip(grid.flat, titles, strict=False):
        titled(axes, title)
    return figure, list(grid.flat[: len(titles)])


def add_legend(figure: Figure, more: Iterable[tuple[Any, str]] = ()) -> Figure:
    """One legend under all panels, where it can hide nothing. The figure grows to hold it."""
    drawn = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {label: handle for pairs in (*drawn, more) for handle, label in pairs}
    widest = 0.9 + 0.08 * max(map(len, entries))
    columns = max(1, min(len(entries), int(figure.get_figwidth() / widest)))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, handlelength=3
    )
    figure.set_figheight(figure.get_figheight() + 0.15 + 0.22 * ceil(len(entries) / columns))
    return figure


@contextmanager
def drawing() -> Iterator[None]:
    """The block in which figures are made and encoded."""
    with rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the name whole
        yield


def png(figure: Figure) -> bytes:
    content = BytesIO()
    figure.savefig(content, format="png", dpi=130, metadata={"Software": None})
    figure.set_layout_engine("none")  # the PDF keeps this layout, which is most of the work
    return content.getvalue()


def pdf(figure: Figure) -> bytes:
    content = BytesIO()
    figure.savefig(content, format="pdf", metadata={"CreationDate": None})
    return content.getvalue()


FIGURE_FORMATS = {".png": png, ".pdf": pdf}
