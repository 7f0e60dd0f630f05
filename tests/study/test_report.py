import csv
import json
import re
import shutil
from base64 import b64encode
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import pytest
from matplotlib.image import imread

from pympo.study import training_figures, weight_figures
from pympo.study.results import read_results
from pympo.study.table import Column, Table
from pympo.study.tables import scores
from pympo.training.recipes import RECIPES

FIGURES = "pareto training_loss validation_loss validation_accuracy layer_errors spectra"


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_a_report_from_summaries_alone(cli, stored_sweep):
    for file in stored_sweep.glob("*/summary.json"):
        flags = {"target": r"<b>$\x$"} if "finetuned" in str(file) else {}
        edit(file, flags=flags)
    report = cli.json("report", stored_sweep)
    out = Path(report["out"])
    page = (out / "index.html").read_text("utf-8")
    for name in FIGURES.split():
        pixels = imread(out / f"{name}.png")[..., :3]
        coloured = np.ptp(pixels, axis=-1) > 0.2  # axes and text are grey; series are not
        assert 0.001 < coloured.mean() < 0.3
        assert b64encode((out / f"{name}.png").read_bytes()).decode() in page
        size = re.search(rb"/MediaBox \[ 0 0 (\S+) (\S+)", (out / f"{name}.pdf").read_bytes())
        assert float(size[1]) / float(size[2]) == pytest.approx(
            pixels.shape[1] / pixels.shape[0], rel=0.01
        )

    assert page.count("<table>") == 3
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 6
    assert "<b>" not in page and "&lt;b&gt;" in page
    assert (out / "tables.md").read_text("utf-8").count("\n## ") == 3
    with (out / "scores.csv").open(encoding="utf-8") as file:
        losses = [float(row["Loss"]) for row in csv.DictReader(file)]
    assert losses == [row["Loss"] for row in report["scores"]]
    assert "--force" in cli.error("report", stored_sweep)


def drawn(axes):
    return {line.get_label(): line.get_xydata().T.tolist() for line in axes.get_lines()}


def test_the_figures_draw_the_stored_numbers(stored_sweep):
    results = read_results(stored_sweep)
    (dense,), (mpo,) = results.of_family("dense"), results.of_family("mpo")

    curves = drawn(training_figures.curves(results, lambda run: run.validation_loss, "").axes[0])
    mean = np.mean([run.validation_loss.values for run in mpo.runs], axis=0)
    assert curves["MPO, χ = 3"] == [[6, 12], pytest.approx(mean)]

    sizes, best = drawn(training_figures.pareto(results).axes[1])["Pareto frontier"]
    losses = [fmean(run.score.loss for run in group.runs) for group in results.groups]
    assert sizes == sorted(group.parameters for group in results.groups)
    assert best == sorted(best, reverse=True)
    assert best[-1] == pytest.approx(min(losses))

    weights = dense.first.weights
    chis, errors = drawn(weight_figures.errors(results).axes[1])["head"]
    assert dict(zip(chis, errors, strict=True)) == {
        each.chi: each.errors[-1] for each in weights.reconstructions
    }
    _, sigmas = drawn(weight_figures.spectra(results).axes[3])["dense"]
    assert sigmas == weights.layers[-1].spectra[0]


def test_seeds_give_a_mean_and_a_spread(stored_sweep):
    def stored(model, key):
        files = sorted(stored_sweep.glob(f"tuned-{model}-*/summary.json"))
        return [json.loads(file.read_text())["score"][key] for file in files]

    rows = {row["Model"]: row for row in scores(read_results(stored_sweep)).records()}
    mpo, dense = rows["MPO, χ = 3"], rows["dense"]
    accuracy = fmean(stored("mpo3", "accuracy"))
    assert (mpo["Seeds"], dense["Seeds"], dense["Loss deviation"]) == (2, 1, None)
    assert mpo["Loss"] == pytest.approx(fmean(stored("mpo3", "loss")))
    assert mpo["Loss deviation"] == pytest.approx(stdev(stored("mpo3", "loss")))
    gap = 100 * (accuracy - stored("dense", "accuracy")[0])
    assert mpo["Gap (points)"] == pytest.approx(gap)
    assert mpo["acc/√N"] == pytest.approx(accuracy / mpo["Parameters"] ** 0.5)


@pytest.mark.usefixtures("without_curves")
def test_runs_of_train_are_summarised_and_unfinished_ones_named(cli, tiny_flags):
    for name, rate in (("a", 0.01), ("b", 0.02)):
        cli("train", "--chi", 2, *tiny_flags, "--steps", 3, "--lr", rate, "--out", f"runs/{name}")
    Path("runs/c").mkdir()
    shutil.copy("runs/a/run.json", "runs/c")
    results = read_results(Path("runs"))
    assert [group.setting for group in results.groups] == ["tuned --lr 0.01", "tuned --lr 0.02"]
    assert results.unfinished == ["c"]
    assert results.groups[0].first.score.loss == cli.json("eval", "runs/a")["loss"]


@pytest.mark.usefixtures("without_curves")
def test_runs_are_labelled_as_what_they_are_whatever_the_defaults(cli, tiny_flags, monkeypatch):
    models = {"a": ["--chi", 2], "b": ["--chi", 2, "--low-rank"], "c": ["--budget", 2000]}
    for name, flags in models.items():
        cli("train", *flags, *tiny_flags, "--steps", 2, "--out", f"runs/{name}")
    monkeypatch.setitem(RECIPES, "tuned", replace(RECIPES["tuned"], learning_rate=0.01))
    results = read_results(Path("runs"))
    start = json.loads(Path("runs/c/run.json").read_text())["chi"]
    assert [(group.setting, group.model) for group in results.groups] == [
        ("tuned", "MPO, χ = 2"),
        ("tuned", f"MPO, adaptive bonds, budget 2,000, from χ = {start}"),
        ("tuned", "low rank, rank = 2"),
    ]
    assert "lr" not in results.shared_flags
    assert results.chis == [2]


def test_version_1_calls_a_run_with_a_budget_what_it_is(stored_sweep):
    file = next(stored_sweep.glob("*mpo3*/summary.json"))
    stored = json.loads(file.read_text())
    edit(file, flags={"budget": "900"}, recipe=stored["recipe"] | {"budget": 900})
    (group,) = read_results(stored_sweep).of_family("budget")
    assert group.model == "MPO, adaptive bonds, budget 900, from χ = 3"


def test_version_2_opens():
    (group,) = read_results(Path(__file__).parents[1] / "formats" / "sweep-2").groups
    assert (group.model, group.parameters) == ("low rank, rank = 2", 545)
    corpus = group.first.corpus
    assert (corpus.name, corpus.text_field) == ("a.jsonl and 1 more", "text")


def test_version_3_opens():
    (group,) = read_results(Path(__file__).parents[1] / "formats" / "sweep-3").groups
    assert group.first.placement.modes == (group.first.flags["modes"],) == ("up=2,4,4:2,2,2",)


@pytest.mark.usefixtures("without_curves")
def test_runs_from_different_models_of_one_name_stay_apart(cli, run):
    for name in "ab":
        shutil.copytree(run, name)
        cli("train", "--from", f"{name}/model.safetensors", "--steps", 2, "--out", f"runs/{name}")
    assert len(read_results(Path("runs")).groups) == 2


def test_the_gap_is_to_a_dense_model_with_the_same_flags_only(stored_sweep):
    edit(next(stored_sweep.glob("tuned-dense-*/summary.json")), flags={})
    assert {row["Gap (points)"] for row in scores(read_results(stored_sweep)).records()} == {None}


def test_cells_stay_text():
    table = Table("t", "", "", [Column("a"), Column("b", "+d")], [["=1|<i>*", -2]])
    assert table.csv().splitlines()[1] == "'=1|<i>*,-2"
    assert table.markdown().splitlines()[2] == r"| =1\|\<i\>\* | -2 |"
    assert "&lt;i&gt;" in table.html()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 99}, "upgrade pympo"),
        ({"parameters": "many"}, "repeat the sweep"),
        ({"score": {"loss": float("nan"), "accuracy": 0, "tokens": 1}}, "loss cannot be nan"),
        ({"score": {}}, "missing required field `loss`"),
        ({"training_loss": {"steps": [1], "values": []}}, "is damaged"),
        ({"corpus": {"name": "other.txt", "sha256": "0"}}, "different texts"),
    ],
)
def test_summaries_that_cannot_be_used(cli, stored_sweep, changes, message):
    edit(next(stored_sweep.glob("*/summary.json")), **changes)
    assert message in cli.error("report", stored_sweep)


def test_folders_without_runs(cli):
    assert "holds no finished run" in cli.error("report", ".")
    assert "There is no folder" in cli.error("report", "nowhere")
