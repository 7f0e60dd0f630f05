"""The paper's three tables."""

from statistics import fmean

from pympo.study.results import Group, Results, Spread
from pympo.study.table import Cell, Column, Table
from pympo.study.weights import Weights
from pympo.tensor.layout import size_at


def all_tables(results: Results) -> list[Table]:
    tables = scores(results), reconstruction(results), factorisations(results)
    return [table for table in tables if table.rows]


def scores(results: Results) -> Table:
    columns = [
        Column("Recipe"),
        Column("Model"),
        Column("Seeds", "d"),
        Column("Parameters", ",d"),
        Column("Ratio", ".1f"),
        Column("Loss", ".3f"),
        Column("Accuracy (%)", ".2f"),
        Column("Gap (points)", "+.2f"),
        Column("acc/√N", ".2e"),
        Column("Minutes", ".0f"),
    ]
    caption = (
        "On the whole validation split. The ratio of sizes and the gap in accuracy are to the "
        "dense model with the same flags. ± is the standard deviation over seeds. acc/√N, the "
        "paper's measure of efficiency, is the accuracy over the root of the parameter count."
    )
    rows = [_score_row(group, results.dense_baseline(group)) for group in results.groups]
    return Table("scores", "Loss and accuracy", caption, columns, rows)


def _score_row(group: Group, dense: Group | None) -> list[Cell]:
    def percent(group: Group) -> Spread:
        return group.spread(lambda run: 100 * run.score.accuracy)

    return [
        group.setting,
        group.model,
        len(group.runs),
        group.parameters,
        dense.parameters / group.parameters if dense else None,
        group.spread(lambda run: run.score.loss),
        percent(group),
        None if dense is None or dense is group else percent(group).mean - percent(dense).mean,
        percent(group).mean / 100 / group.parameters**0.5,
        group.spread(lambda run: run.seconds / 60).mean,
    ]


def decomposed(results: Results) -> list[tuple[str, Group, list[Weights]]]:
    """Random weights for each architecture, and every dense model's trained ones, by a title."""
    dense = [group for group in results.of_family("dense") if group.first.weights.reconstructions]
    shapes = {group.first.config: group for group in reversed(dense)}
    random = [
        ("random" + (f", as {group.setting}" if len(shapes) > 1 else ""), group, [weights])
        for group in shapes.values()
        if (weights := group.first.random_weights)
    ]
    return random + [(f"trained, {g.setting}", g, [run.weights for run in g.runs]) for g in dense]


def reconstruction(results: Results) -> Table:
    columns = [
        Column("Weights"),
        Column("χ", "d"),
        Column("Parameters", ",d"),
        Column("Ratio", ".1f"),
        Column("Largest error", ".3f"),
        Column("Mean error", ".3f"),
    ]
    rows: list[list[Cell]] = []
    for title, group, seeds in decomposed(results):
        for each in seeds[0].reconstructions:
            errors = [r.errors for w in seeds for r in w.reconstructions if r.chi == each.chi]
            if each.chi in _chis(results):
                sizes = each.parameters, group.parameters / each.parameters
                largest, mean = Spread.of(map(max, errors)), Spread.of(map(fmean, errors))
                rows.append([title, each.chi, *sizes, largest, mean])
    caption = (
        "‖W − Ŵ‖ / ‖W‖ after TT-SVD, over all layers of a dense model, in their default layouts."
    )
    return Table("reconstruction", "Parameters and reconstruction errors", caption, columns, rows)


def factorisations(results: Results) -> Table:
    chis = _chis(results)
    columns = [Column(heading) for heading in ("Layer", "Out × in", "Out modes", "In modes")]
    columns += [Column("Dense", ",d"), *(Column(f"χ = {chi}", ",d") for chi in chis)]
    groups = results.of_family("dense", "mpo", "finetuned", "budget")
    layers = dict.fromkeys((r.role, r.layout) for g in groups for r in g.first.weights.layers)
    rows: list[list[Cell]] = []
    for role, layout in layers:
        shape = layout.out_features, layout.in_features
        products = (" × ".join(map(str, x)) for x in (shape, layout.out_modes, layout.in_modes))
        rows.append([role, *products, shape[0] * shape[1], *(size_at([layout], c) for c in chis)])
    caption = "The modes of each kind of layer, and the parameters of its weight."
    return Table("factorisations", "Factorisations", caption, columns, rows)


def _chis(results: Results) -> list[int]:
    """The study's bonds, or the paper's if it has dense models only."""
    return results.chis or [4, 8, 16, 32]
