"""Write the tables and figures of docs/results.md, and the README's table, from stored runs."""

import json
from collections import defaultdict
from dataclasses import replace
from itertools import starmap
from pathlib import Path
from statistics import fmean
from typing import Any

import networks
import numpy as np
from benchmarks.report import fill_blocks, table
from record import FINAL, SEARCH, Candidate, Stage

from pympo.errors import option, options_as_flags
from pympo.study.grid import Family
from pympo.study.page import report_files
from pympo.study.results import Group, Results, read_results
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
_OUTCOME = "Parameters", "Loss", "Accuracy (%)"


def blocks() -> dict[str, str]:
    study, tuning = read_results(EXPERIMENTS / "study"), read_results(EXPERIMENTS / "tuning")
    return {
        "search": best_of_each_kind(SEARCH, EXPERIMENTS / "record" / "search"),
        "final": attempts(FINAL, EXPERIMENTS / "record" / "final"),
        **network_search(EXPERIMENTS / "networks" / "search"),
        "tiny": tiny(),
        "claims": claims(study),
        "site-errors": errors_by_sites(EXPERIMENTS / "sites" / "errors.json"),
        "site-losses": losses_by_sites(read_results(EXPERIMENTS / "sites")),
        "scores": _without_minutes(scores(study)).markdown(),
        "tuning": rates_and_decays(tuning),
    }


def readme_blocks() -> dict[str, str]:
    """The headline rows of the page's tables, with the same values."""
    study = read_results(EXPERIMENTS / "study")
    tuned = {group.model: group for group in study.groups if group.setting == "tuned"}
    record = _finished(FINAL, EXPERIMENTS / "record" / "final")
    runs = {
        "Dense": tuned["dense"].runs,
        "`pympo train --chi 16`, whose seed 0 is shipped as `shakespeare-chi16`": (
            tuned["MPO, χ = 16"].runs
        ),
        "A narrower dense model of that size": tuned["narrow dense, size of χ = 16"].runs,
        "[One network for all blocks](docs/networks.md), of that size": (
            tuned["shared network, size of χ = 16"].runs
        ),
        "Dense, then compressed and healed at length, shipped as `shakespeare-best`": [
            record["mpo"]
        ],
        "A narrower dense model with the same teacher and steps": [record["dense"]],
        "The MPO model pruned further, shipped as `shakespeare-tiny`": [_tiny_runs()["pruned"]],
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


def rates_and_decays(tuning: Results) -> str:
    found = {
        (g.model, g.first.recipe.learning_rate, g.first.recipe.weight_decay): _loss(g)
        for g in tuning.groups
    }
    settings = sorted({key[1:] for key in found})
    sizes = {group.model: group.parameters for group in tuning.groups}
    rows = (
        [model, f"{size:,}", *(found.get((model, *setting), "not run") for setting in settings)]
        for model, size in sizes.items()
    )
    columns = (f"Rate {rate}, decay {decay}" for rate, decay in settings)
    return table(["Model", "Parameters", *columns], rows)


def attempts(stage: Stage, folder: Path) -> str:
    rows = [
        [
            name,
            _origin(stage.candidates[name]),
            _as_flags(stage.candidates[name].options),
            *_outcome(run),
        ]
        for name, run in _finished(stage, folder).items()
    ]
    return table(["Run", "Start", "Flags", *_OUTCOME], rows)


def best_of_each_kind(stage: Stage, folder: Path) -> str:
    """Of the students, by their layers, their start and their steps."""
    runs = _finished(stage, folder)
    kinds = defaultdict(list)
    for name, run in runs.items():
        candidate = stage.candidates[name]
        if candidate.taught:
            layers = "MPO, pruned" if run.recipe.budget else "MPO" if run.chi else "dense"
            kinds[layers, _origin(candidate), run.recipe.steps].append(name)
    rows = []
    for (layers, origin, steps), names in kinds.items():
        best = min(names, key=lambda name: runs[name].score.loss)
        flags, loss = _as_flags(stage.candidates[best].options), runs[best].score.loss
        rows.append([layers, origin, f"{steps:,}", str(len(names)), flags, f"{loss:.3f}"])
    return table(["Layers", "Start", "Steps", "Tried", "The best", "Its loss"], rows)


def network_search(folder: Path) -> dict[str, str]:
    def loss(name: str) -> str:
        return f"{read_summary(folder / name / 'summary.json').score.loss:.3f}"

    rows = (
        [_as_flags(setting), *(loss(name + suffix) for name in networks.CONTESTANTS)]
        for suffix, setting in networks.SETTINGS.items()
    )
    return {
        "network-search": table(["Flags", *networks.CONTESTANTS], rows),
        "other-networks": table(list(networks.OTHERS), [map(loss, networks.OTHERS)]),
    }


def tiny() -> str:
    rows = ([_as_flags(networks.FINAL[name]), *_outcome(run)] for name, run in _tiny_runs().items())
    return table(["Flags", *_OUTCOME], rows)


def _outcome(run: Summary) -> tuple[str, str, str]:
    return f"{run.parameters:,}", f"{run.score.loss:.3f}", f"{100 * run.score.accuracy:.2f}"


def _tiny_runs() -> dict[str, Summary]:
    folder = EXPERIMENTS / "networks" / "final"
    return {name: read_summary(folder / name / "summary.json") for name in networks.FINAL}


def _finished(stage: Stage, folder: Path) -> dict[str, Summary]:
    files = {name: folder / name / "summary.json" for name in stage.candidates}
    return {name: read_summary(file) for name, file in files.items() if file.exists()}


def _as_flags(options: dict[str, Any]) -> str:
    with options_as_flags():
        return f"`{' '.join(starmap(option, options.items()))}`" if options else ""


def _origin(candidate: Candidate) -> str:
    if candidate.start_chi:
        return f"ALS, χ = {candidate.start_chi}"
    if candidate.start_mlp_width:
        return "halved"
    return "random" if candidate.taught else "random, no teacher"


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
    for name, run in _finished(FINAL, EXPERIMENTS / "record" / "final").items():
        if name != "teacher":
            family: Family = run.family if run.chi else "narrow"
            study.groups.append(Group("tuned, record attempt", [replace(run, family=family)]))
    study.groups.extend(Group("tuned, with a teacher", [run]) for run in _tiny_runs().values())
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
