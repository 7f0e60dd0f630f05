"""Learning curves, and quality against size."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from pympo.study.results import Group, Results
from pympo.study.style import (
    GREY,
    MARKERS,
    add_legend,
    bond_style,
    grid_of,
    kind_style,
    panels,
    titled,
)
from pympo.study.summary import Curve, Summary


def by_panel(groups: Sequence[Group]) -> dict[str, list[Group]]:
    """By setting. Fine-tuning counts its steps afresh, so it has a panel of its own."""
    titles = defaultdict(list)
    for group in groups:
        suffix = ", after TT-SVD" if group.first.family == "finetuned" else ""
        titles[group.setting + suffix].append(group)
    return titles


def curves(
    results: Results, curve_of: Callable[[Summary], Curve], label: str, scale: float = 1
) -> Figure:
    """The mean over seeds, in a band from the lowest seed to the highest."""
    titles = by_panel(results.groups)
    figure, all_axes = panels(list(titles))
    for axes, groups in zip(all_axes, titles.values(), strict=True):
        settled = []
        for group in groups:
            steps = curve_of(group.first).steps
            seeds = scale * np.array(
                [np.interp(steps, c.steps, c.values) for c in map(curve_of, group.runs)]
            )
            style = bond_style(results, group)
            every = max(1, len(steps) // 8)
            axes.plot(steps, seeds.mean(0), label=group.model, markevery=every, **style)
            axes.fill_between(
                steps, seeds.min(0), seeds.max(0), color=style["color"], alpha=0.2, lw=0
            )
            settled += seeds[:, len(steps) // 20 :].flatten().tolist()
        if margin := 0.05 * (max(settled) - min(settled)):  # the first steps would flatten the rest
            axes.set_ylim(min(settled) - margin, max(settled) + margin)
        axes.set(xlabel="step", ylabel=label)
    return add_legend(figure)


def pareto(results: Results) -> Figure:
    """A column for each recipe, with accuracy above and loss below."""
    recipes = defaultdict(list)
    for group in results.groups:
        recipes[group.first.recipe_name].append(group)
    variants = sorted({(_variant(g), g.kind) for g in results.groups if _variant(g)})
    sizes = [group.parameters for group in results.groups]
    figure, grid = grid_of(2, len(recipes), width=5.2, sharex=True)
    grid[0, 0].set(xscale="log", xlim=(min(sizes) / 1.3, max(sizes) * 1.3))
    for (above, below), (recipe, groups) in zip(grid.T, recipes.items(), strict=True):
        groups.sort(key=lambda group: group.parameters)
        titled(above, f"{recipe} recipe")
        _against_size(above, groups, variants, lambda run: 100 * run.score.accuracy, np.maximum)
        _against_size(below, groups, variants, lambda run: run.score.loss, np.minimum)
        _mark_bonds(above, groups)
        above.set(ylabel="validation accuracy (%)")
        below.set(ylabel="validation loss (nats)", xlabel="parameters")
    return add_legend(figure)


def _variant(group: Group) -> str:
    """The setting without its recipe."""
    return group.setting.removeprefix(group.first.recipe_name)


def _against_size(
    axes: Axes,
    groups: list[Group],
    variants: Sequence[tuple[str, str]],
    figure: Callable[[Summary], float],
    better: np.ufunc,
) -> None:
    """The groups come in rising size."""
    best = better.accumulate([group.spread(figure).mean for group in groups])
    sizes = [group.parameters for group in groups]
    axes.step(sizes, best, where="post", color=GREY, alpha=0.3, lw=5, label="Pareto frontier")

    series = defaultdict(list)
    for group in groups:
        series[_variant(group), group.kind].append(group)
    for (variant, kind), members in series.items():
        style = kind_style(members[0])
        if variant:
            marker = MARKERS[variants.index((variant, kind)) % len(MARKERS)]
            style |= {"marker": marker, "fillstyle": "none"}
        spreads = [group.spread(figure) for group in members]
        axes.errorbar(
            [group.parameters for group in members],
            [spread.mean for spread in spreads],
            [spread.deviation or 0 for spread in spreads],
            label=kind + variant,
            markersize=6,
            **style,
        )

    axes.margins(y=0.1)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _mark_bonds(axes: Axes, groups: list[Group]) -> None:
    """Along the top, where no point can cover them. Only if the bond alone decides the size."""
    uniform = [group for group in groups if group.first.family in ("mpo", "finetuned")]
    bonds = {group.first.chi: group.parameters for group in uniform}
    if any(bonds[group.first.chi] != group.parameters for group in uniform):
        return
    labels = [f"χ = {chi}" if len(bonds) < 6 else str(chi) for chi in bonds]
    top = axes.secondary_xaxis("top")
    top.set_xticks(list(bonds.values()), labels)
    top.minorticks_off()
