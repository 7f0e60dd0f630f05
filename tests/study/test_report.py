import csv
import json
import re
import shutil
from pathlib import Path
from statistics import fmean, stdev

import pytest

from pympo.study.results import read_results
from pympo.study.table import Column, Table
from pympo.study.tables import scores

FIGURES = "pareto training_loss validation_loss validation_accuracy layer_errors spectra"


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_a_report_from_summaries_alone(cli, stored_sweep):
    for file in stored_sweep.glob("*/summary.json"):
        flags = {"target": r"<b>$\x$"} if "finetuned" in str(file) else {}
        edit(file, flags=flags)
    report = cli.json("report", stored_sweep)
    out = Path(report["out"])
    for name in FIGURES.split():
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")

    page = (out / "index.html").read_text("utf-8")
    assert page.count("<table>") == 3
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 6
    assert "<b>" not in page and "&lt;b&gt;" in page
    assert (out / "tables.md").read_text("utf-8").count("\n## ") == 3
    with (out / "scores.csv").open(encoding="utf-8") as file:
        losses = [float(row["Loss"]) for row in csv.DictReader(file)]
    assert losses == [row["Loss"] for row in report["scores"]]
    assert "--force" in cli.error("report", stored_sweep)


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


def test_runs_of_train_are_summarised_and_unfinished_ones_named(cli, tiny_flags):
    for name, rate in (("a", 0.01), ("b", 0.02)):
        cli("train", "--chi", 2, *tiny_flags, "--steps", 3, "--lr", rate, "--out", f"runs/{name}")
    Path("runs/c").mkdir()
    shutil.copy("runs/a/run.json", "runs/c")
    results = read_results(Path("runs"))
    assert [group.setting for group in results.groups] == ["tuned --lr 0.01", "tuned --lr 0.02"]
    assert results.unfinished == ["c"]
    assert results.groups[0].first.score.loss == cli.json("eval", "runs/a")["loss"]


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
        ({"version": 2}, "upgrade pympo"),
        ({"parameters": "many"}, "repeat the sweep"),
        ({"score": {"loss": float("nan"), "accuracy": 0, "tokens": 1}}, "loss cannot be nan"),
        ({"score": {}}, "'loss' is missing"),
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
