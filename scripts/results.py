"""Write the tables and figures of docs/results.md, and the README's table, from stored runs."""

import json
from collections import defaultdict
from dataclasses import replace
from itertools import starmap
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from benchmarks.report import fill_blocks, table
from distil import RUNS, Run

from pympo.errors import option, options_as_flags
from pympo.study.grid import Family
from pympo.study.page import report_files
from pympo.study.results import Group, Results, Spread, read_results
from pympo.study.summary import Summary, read_summary
from pympo.study.table import Column, Table
from pympo.study.tables import decomposed, scores
from pympo.study.weights import Weights

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXPERIMENTS = DOCS.with_name("experiments")
FIGURES = "pareto", "validation_loss", "layer_errors", "spectra"
CLAIMED = {  # the paper's tables: parameters, mean error on random weights, loss, accuracy
    None: ("1,020,224", "", "1.860", "52.8"),
    4: ("78,336", "0.337", "2.220", "36.8"),
    8: ("110,592", "0.216", "1.950", "46.8"),
    16: ("191,872", "0.107", "1.850", "51.6"),
    32: ("408,832", "0.051", "1.850", "52.4"),
}


def blocks() -> dict[str, str]:
    study = read_results(EXPERIMENTS / "study")
    return {
        "distilled": distilled_runs(),
        "claims": claims(study),
        "site-errors": errors_by_sites(EXPERIMENTS / "sites" / "errors.json"),
        "site-losses": losses_by_sites(read_results(EXPERIMENTS / "sites")),
        "llama": small_llamas(EXPERIMENTS / "llama.json"),
        "scores": _without_minutes(scores(study)).markdown(),
    }


def readme_blocks() -> dict[str, str]:
    """The headline rows of the page's tables, with the same values."""
    study = read_results(EXPERIMENTS / "study")
    tuned = {group.model: group for group in study.groups if group.setting == "tuned"}
    distilled = _distilled()
    runs = {
        "Dense": tuned["dense"].runs,
        "`pympo train --chi 16`, whose seed 0 is shipped as `shakespeare-chi16`": (
            tuned["MPO, χ = 16"].runs
        ),
        "A narrower dense model of that size": tuned["narrow dense, size of χ = 16"].runs,
        "[One network for all blocks](docs/networks.md), of that size": (
            tuned["shared network, size of χ = 16"].runs
        ),
        "Dense, then compressed and distilled, shipped as `shakespeare-best`": [distilled["best"]],
        "A narrower dense model with the same teacher and steps": [distilled["best-dense"]],
        "The MPO model pruned further, shipped as `shakespeare-tiny`": [distilled["tiny"]],
    }
    rows = (
        [
            label,
            len(seeds),
            f"{seeds[0].parameters:,}",
            f"{fmean(run.score.loss for run in seeds):.3f}",
            f"{fmean(run.score.accuracy for run in seeds):.2%}",
        ]
        for label, seeds in runs.items()
    )
    return {"picogpt": table(["Model", "Seeds", "Parameters", "Loss", "Accuracy"], rows)}


def claims(study: Results) -> str:
    """Each of the paper's figures, and after it ours under its protocol."""
    _, _, (random,) = decomposed(study)[0]
    groups = {g.first.chi: g for g in study.of_family("dense", "mpo") if g.setting == "paper"}
    rows = []
    for chi, claimed in CLAIMED.items():
        group = groups[chi]
        error = _mean_error(random, chi) if chi else ""
        ours = f"{group.parameters:,}", error, _loss(group), _accuracy(group)
        pairs = (own and f"{theirs} (**{own}**)" for theirs, own in zip(claimed, ours, strict=True))
        rows.append([f"χ = {chi}" if chi else "dense", *pairs])
    header = ["Model", "Parameters", "TT-SVD's mean error, random weights", "Loss", "Accuracy (%)"]
    return table(header, rows)


def errors_by_sites(file: Path) -> str:
    """Each layer is set against two sites at exactly its size, between the two nearest bonds."""
    found = defaultdict(list)
    for row in json.loads(file.read_bytes()):
        found[row["weights"], row["sites"], row["chi"], row["method"]].append(row)

    def per_layer(field: str, *key: Any) -> np.ndarray:
        return np.concatenate([row[field] for row in found[key]])

    rows = []
    for weights, sites, chi, _ in (key for key in found if key[-1] == "als"):
        sizes = per_layer("parameters", weights, sites, chi, "als")
        svd, als = (per_layer("errors", weights, sites, chi, method) for method in ("svd", "als"))
        ladder = [key for key in found if key[:2] == (weights, 2)]
        sizes_of_two, errors_of_two = (
            np.stack([per_layer(field, *key) for key in ladder], axis=1)
            for field in ("parameters", "errors")
        )
        as_large = np.array(list(map(np.interp, sizes, sizes_of_two, errors_of_two)))
        same_chi = per_layer("errors", weights, 2, chi, "svd")
        means = (f"{errors.mean():.3f}" for errors in (svd, als, as_large, same_chi))
        rows.append([weights, sites, chi, *means, f"{(als < as_large).sum()} of {len(als)}"])
    errors = "TT-SVD", "With ALS", "Two sites, equal size", "Two sites, equal χ"
    return table(["Weights", "Sites", "χ", *errors, "Layers won"], rows)


def losses_by_sites(study: Results) -> str:
    (dense,) = study.of_family("dense")

    def row(group: Group) -> list[object]:
        run, gap = group.first, _mean_loss(group) - _mean_loss(dense)
        sites = f"{run.placement.sites}{', wide middle' if run.placement.modes else ''}"
        layout = [sites, run.chi] if run.chi else ["dense", ""]
        seeds = ", ".join(f"{each.score.loss:.3f}" for each in group.runs)
        figures = seeds, _loss(group), f"{gap:.3f}" if run.chi else "", _accuracy(group)
        return [*layout, f"{group.parameters:,}", *figures]

    mpos = sorted(study.of_family("mpo"), key=lambda g: (g.first.placement.sites, g.parameters))
    header = ["Sites", "χ", "Parameters", "Loss of each seed", "Loss", "Gap", "Accuracy (%)"]
    return table(header, map(row, [dense, *mpos]))


def distilled_runs() -> str:
    rows = (
        [
            f"`{name}`",
            _origin(RUNS[name]),
            _as_flags(RUNS[name].options),
            f"{run.parameters:,}",
            f"{run.score.loss:.3f}",
            f"{100 * run.score.accuracy:.2f}",
        ]
        for name, run in _distilled().items()
    )
    return table(["Run", "Start", "Flags", "Parameters", "Loss", "Accuracy (%)"], rows)


def small_llamas(file: Path) -> str:
    study = json.loads(file.read_bytes())

    def row(name: str, tuning: list[Any], seeds: list[Any]) -> list[object]:
        loss = Spread.of(run["loss"] for run in seeds)
        return [
            name,
            f"{seeds[0]['parameters']:,}",
            ", ".join(f"{run['loss']:.2f}" for run in tuning),
            seeds[0]["lr"],
            ", ".join(f"{run['loss']:.3f}" for run in seeds),
            Column("", ".3f").show(loss),
            f"{loss.mean * seeds[0]['tokens'] / study['characters']:.3f}",
        ]

    header = ["Model", "Parameters", "Tuning loss at each rate", "Rate", "Loss of each seed"]
    rows = (row(name, **runs) for name, runs in study["models"].items())
    return table([*header, "Loss", "Per character"], rows)


def _distilled() -> dict[str, Summary]:
    return {name: read_summary(EXPERIMENTS / "distilled" / name / "summary.json") for name in RUNS}


def _as_flags(options: dict[str, Any]) -> str:
    with options_as_flags():
        return f"`{' '.join(starmap(option, options.items()))}`"


def _origin(run: Run) -> str:
    if run.start_chi:
        return f"`teacher`, by ALS at χ = {run.start_chi}"
    if run.start_mlp_width:
        return "`teacher`, at half the width"
    return f"`{run.options['start_from']}`" if "start_from" in run.options else "random"


def _without_minutes(found: Table) -> Table:
    """The runs come from processors of different speeds."""
    return replace(found, columns=found.columns[:-1], rows=[row[:-1] for row in found.rows])


def _mean_error(weights: Weights, chi: int) -> str:
    return f"{fmean(next(r.errors for r in weights.reconstructions if r.chi == chi)):.3f}"


def _mean_loss(group: Group) -> float:
    return group.spread(lambda run: run.score.loss).mean


def _loss(group: Group) -> str:
    return Column("", ".3f").show(group.spread(lambda run: run.score.loss))


def _accuracy(group: Group) -> str:
    return Column("", ".1f").show(group.spread(lambda run: 100 * run.score.accuracy))


def figures() -> dict[str, bytes]:
    """Only the Pareto figure has the runs with a teacher, whose curves are of another length."""
    study = read_results(EXPERIMENTS / "study")
    files = report_files(study)
    for name, run in _distilled().items():
        if name != "teacher":
            family: Family = "narrow" if name == "best-dense" else run.family
            steps = f"{run.recipe.steps:,} steps"
            study.groups.append(
                Group(f"tuned, distilled for {steps}", [replace(run, family=family)])
            )
    files["pareto.png"] = report_files(study)["pareto.png"]
    return {f"{name}.png": files[f"{name}.png"] for name in FIGURES}


def main() -> None:
    fill_blocks(DOCS / "results.md", blocks())
    fill_blocks(DOCS.with_name("README.md"), readme_blocks())
    (DOCS / "figures").mkdir(exist_ok=True)
    for name, content in figures().items():
        (DOCS / "figures" / name).write_bytes(content)


if __name__ == "__main__":
    main()
