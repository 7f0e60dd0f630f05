"""Write the tables and figures of docs/results.md from the stored summaries of its runs."""

from collections.abc import Callable
from pathlib import Path
from statistics import fmean

from benchmarks.report import fill_blocks, table

from pympo.study.report import overview, report_files
from pympo.study.results import Group, Results, read_results
from pympo.study.table import Column
from pympo.study.tables import decomposed, reconstruction, scores
from pympo.study.weights import Weights

DOCS = Path(__file__).resolve().parents[1] / "docs"
FIGURES = "pareto", "validation_loss", "layer_errors", "spectra"
CLAIMED = {  # the paper's tables: parameters, mean error on random weights, loss, accuracy
    None: ("1,020,224", "", "1.860", "52.8"),
    4: ("78,336", "0.337", "2.220", "36.8"),
    8: ("110,592", "0.216", "1.950", "46.8"),
    16: ("191,872", "0.107", "1.850", "51.6"),
    32: ("408,832", "0.051", "1.850", "52.4"),
}


def blocks(study: Results, tuning: Results) -> dict[str, str]:
    return {
        "claims": claims(study),
        "scores": f"{scores(study).markdown()}\n\n{overview(study)}",
        "reconstruction": reconstruction(study).markdown(),
        "tuning": f"{decays(tuning)}\n\n{overview(tuning)}",
    }


def claims(study: Results) -> str:
    _, dense, (random,) = decomposed(study)[0]
    sizes = {None: dense.parameters} | {r.chi: r.parameters for r in random.reconstructions}
    found = {(g.setting, g.first.chi): g for g in study.of_family("dense", "mpo")}

    def measured(chi: int | None, show: Callable[[Group], str]) -> list[str]:
        groups = (found.get((recipe, chi)) for recipe in ("paper", "tuned"))
        return [show(group) if group else "not run" for group in groups]

    rows = []
    for chi, (parameters, error, loss, accuracy) in CLAIMED.items():
        name = f"χ = {chi}" if chi else "dense"
        rows.append([name, "Parameters", parameters, f"{sizes[chi]:,}", ""])
        if chi:
            rows.append(["", "Mean error, random weights", error, _mean_error(random, chi), ""])
        rows.append(["", "Loss", loss, *measured(chi, _loss)])
        rows.append(["", "Accuracy (%)", accuracy, *measured(chi, _accuracy)])
    return table(["Model", "Figure", "In the paper", "Here", "Here, `tuned` recipe"], rows)


def decays(tuning: Results) -> str:
    found = {(g.model, g.first.recipe.weight_decay): _loss(g) for g in tuning.groups}
    values = sorted({decay for _, decay in found})
    sizes = {group.model: group.parameters for group in tuning.groups}
    rows = (
        [model, f"{size:,}", *(found.get((model, decay), "not run") for decay in values)]
        for model, size in sizes.items()
    )
    return table(["Model", "Parameters", *(f"Loss at decay {decay}" for decay in values)], rows)


def _mean_error(weights: Weights, chi: int) -> str:
    return f"{fmean(next(r.errors for r in weights.reconstructions if r.chi == chi)):.3f}"


def _loss(group: Group) -> str:
    return Column("", ".3f").show(group.spread(lambda run: run.score.loss))


def _accuracy(group: Group) -> str:
    return Column("", ".1f").show(group.spread(lambda run: 100 * run.score.accuracy))


def main() -> None:
    study = read_results(DOCS / "study")
    fill_blocks(DOCS / "results.md", blocks(study, read_results(DOCS / "tuning")))
    files = report_files(study)
    (DOCS / "figures").mkdir(exist_ok=True)
    for name in FIGURES:
        (DOCS / "figures" / f"{name}.png").write_bytes(files[f"{name}.png"])


if __name__ == "__main__":
    main()
