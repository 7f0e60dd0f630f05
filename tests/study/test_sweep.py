import shutil
from pathlib import Path

import pytest
import torch

import pympo
from pympo.picogpt.folder import RunFolder
from pympo.study.results import read_results
from pympo.study.summary import read_summary
from pympo.study.training_figures import pareto

pytestmark = pytest.mark.usefixtures("without_curves")


@pytest.fixture
def sweep(tiny_flags):
    return ["sweep", *tiny_flags, "--steps", 8, "--save-every", 2, "--out", "grid"]


def assert_same_weights(one, other):
    torch.testing.assert_close(
        pympo.load(one).state_dict(), pympo.load(other).state_dict(), rtol=0, atol=0
    )


def test_its_runs_are_those_of_train_and_compress(cli, sweep, tiny_flags):
    report = cli.json(*sweep, "--preset", "paper", "--chi", 3)
    runs = {run["name"]: run for run in report["runs"]}
    dense, scratch, finetuned = (f"grid/{name}" for name in runs)

    cli("train", "--chi", 3, "--recipe", "paper", *tiny_flags, "--steps", 8, "--out", "scratch")
    assert_same_weights(scratch, "scratch")
    cli("compress", dense, "--chi", 3, "--out", "small")
    cli("train", "--from", "small", "--recipe", "paper", "--steps", 2, "--out", "finetuned")
    assert_same_weights(finetuned, "finetuned")
    assert runs[Path(scratch).name]["loss"] == cli.json("eval", "scratch")["loss"]


def test_it_resumes_a_broken_run_and_skips_a_finished_one(cli, sweep, monkeypatch):
    grid = ["--chi", 3, "--workflow", "finetune", "--finetune-steps", 6]
    whole = cli.json(*sweep, *grid, "--out", "whole")["runs"]
    append = RunFolder.append_metrics

    def fail(folder, metrics):
        if "finetuned" in folder.path.name and metrics["step"] == 4:
            raise OSError("the machine fails")
        append(folder, metrics)

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "append_metrics", fail)
        cli.error(*sweep, *grid, "--json")
    Path("grid").rename("moved")
    plan = cli.json(*sweep, *grid, "--out", "moved", "--dry-run")["runs"]
    assert [run["steps_left"] for run in plan] == [0, 4]
    assert plan[0]["seconds_left"] == 0 < plan[1]["seconds_left"]

    log = cli(*sweep, *grid, "--out", "moved").stderr
    assert log.index("Estimated time") < log.index("Run 1 of 1") < log.index("Resuming at step 2")
    assert_same_weights(f"moved/{whole[1]['name']}", f"whole/{whole[1]['name']}")


def test_version_1_runs_are_found_and_grouped_with_new_ones(cli, tiny_flags, stored_sweep):
    """One of them was trained with `--lr 0.006`, which is the default."""
    (folder,) = stored_sweep.glob("*mpo3*seed1")
    folder = folder.rename(str(folder).replace("-steps12", "-lr0.006-steps12"))
    file = folder / "summary.json"
    file.write_text(file.read_text().replace('"flags": {', '"flags": {"lr": "0.006", '))
    shutil.copy(Path(__file__).parents[1] / "formats" / "run-1" / "corpus.txt", "corpus.txt")
    grid = ["sweep", *tiny_flags, "--steps", 12, "--eval-every", 6, "--out", stored_sweep]
    plan = cli.json(*grid, "--chi", 3, "--baseline", "low-rank", "--dry-run")["runs"]
    assert [run["steps_left"] for run in plan] == [0, 0]

    runs = cli.json(*grid, "--chi", 3, "--seed", "1,2")["runs"]
    assert runs[0]["name"] == folder.name
    assert len(list(stored_sweep.iterdir())) == 7
    (group,) = read_results(stored_sweep).of_family("mpo")
    assert (group.setting, [run.seed for run in group.runs]) == ("tuned", [0, 1, 2])


def test_an_unfinished_run_resumes_under_any_name(cli, sweep):
    (run,) = cli.json(*sweep, "--chi", 2)["runs"]
    old = Path("grid", run["name"]).rename(Path("grid", run["name"].replace("-co", "-clip1.0-co")))
    (old / "summary.json").unlink()
    assert "already finished" in cli(*sweep, "--chi", 2).stderr
    assert list(Path("grid").iterdir()) == [old]


def test_a_renamed_fine_tuning_is_found_only_for_its_own_dense_run(cli, tiny_flags):
    grid = ["sweep", *tiny_flags, "--chi", 2, "--workflow", "finetune", "--finetune-steps", 2]
    _, run = cli.json(*grid, "--steps", 3, "--out", "grid")["runs"]
    (Path("grid", run["name"]).rename("grid/renamed") / "summary.json").unlink()
    assert cli.json(*grid, "--steps", 4, "--out", "grid")["runs"][1]["name"] != "renamed"
    shutil.rmtree(next(Path("grid").glob("*finetuned2*steps4*")))
    for steps, is_found in [(3, True), (4, False)]:
        plan = cli.json(*grid, "--steps", steps, "--out", "grid", "--dry-run")["runs"]
        assert (plan[1]["name"] == "renamed") == is_found


def test_a_sweep_that_read_json_lines_as_plain_text_goes_on_so(cli, tiny_flags):
    for name in ("a.txt", "a.jsonl"):
        Path(name).write_text('{"text": "tea"}\n' * 50)
    grid = ["sweep", *tiny_flags[2:], "--dense", "--steps", 1]
    assert cli.json(*grid, "--data", "a.txt") == cli.json(*grid, "--data", "a.jsonl")


def test_a_dry_run_writes_nothing(cli, sweep):
    output = cli(*sweep, "--chi", "2,3", "--seed", 0, "--seed", 1, "--dry-run").stdout
    assert output.count("tuned-mpo") == 4
    assert not Path("grid").exists()


def test_a_summary_holds_the_errors_that_compress_reports_and_no_path(cli, sweep, tmp_path):
    (run,) = cli.json(*sweep, "--dense")["runs"]
    file = Path("grid", run["name"], "summary.json")
    stored = next(r for r in read_summary(file).weights.reconstructions if r.chi == 2)
    compressed = cli.json("compress", file.parent, "--chi", 2, "--out", "small")
    assert stored.errors == pytest.approx([r["error"] for r in compressed["layers"]], rel=1e-3)
    assert stored.parameters == compressed["parameters"]
    assert tmp_path.name not in file.read_text()


def test_another_corpus_is_refused_before_any_training(cli, sweep, text):
    cli(*sweep, "--chi", 3)
    Path("other.txt").write_text(text[::-1], "utf-8")
    assert "another corpus" in cli.error(*sweep, "--chi", "2,3", "--data", "other.txt")
    assert "another corpus" in cli.error(*sweep, "--chi", 2, "--data", "other.txt")
    assert len(list(Path("grid").iterdir())) == 1


def test_fine_tuning_needs_the_dense_weights(cli, sweep):
    (run,) = cli.json(*sweep, "--dense")["runs"]
    Path("grid", run["name"], "model.safetensors").unlink()
    assert "which is missing" in cli.failure(*sweep, "--chi", 3, "--workflow", "finetune", "--json")


def test_a_run_that_diverges_or_is_held_does_not_stop_the_others(cli, sweep):
    grid = [*sweep, "--chi", 3, "--workflow", "scratch,finetune", "--lr", "1e20,0.01", "--json"]
    names = [run["name"] for run in cli.json(*grid, "--dry-run")["runs"]]
    with RunFolder(Path("grid", names[3])).locked():
        log = cli.failure(*grid)
    assert "not finite" in log and "Another run" in log and "let that run finish" in log
    assert [file.parent.name for file in Path("grid").glob("*/summary.json")] == [names[4]]


def test_replacing_a_run_drops_its_summary(cli, sweep, tiny_flags):
    (run,) = cli.json(*sweep, "--dense")["runs"]
    shutil.move(f"grid/{run['name']}", "run")
    cli("train", "--dense", *tiny_flags, "--steps", 2, "--out", "run", "--force")
    assert not Path("run/summary.json").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Say what to train"),
        (["--chi", "4,x"], "'x' is not a valid integer"),
        (["--chi", "4", "--baseline", "wide"], "'wide' is not one of"),
        (["--preset", "paper"], "Shakespeare"),
    ],
)
def test_bad_flags(cli, flags, message):
    assert message in cli.error("sweep", *flags)


def test_layouts_have_runs_and_rows_of_their_own(cli, sweep):
    cli(*sweep, "--chi", 2, "--sites", "2,3", "--dense")
    modes = ["--modes", "up=4,16:4,4", "--modes", "up=16,4:4,4"]
    runs = cli.json(*sweep, "--chi", 2, *modes, "--workflow", "scratch,finetune")["runs"]
    found = [pympo.load(f"grid/{run['name']}").blocks[0].mlp.up.out_modes for run in runs[1:]]
    assert found == [(4, 16), (4, 16), (16, 4), (16, 4)]

    results = read_results(Path("grid"))
    assert [group.setting for group in results.of_family("mpo")] == [
        *("tuned --modes up=16,4:4,4", "tuned --modes up=4,16:4,4"),
        *("tuned --sites 2", "tuned --sites 3"),
    ]
    assert len(results.groups) == 7 and all(map(results.dense_baseline, results.groups))
    assert not pareto(results).axes[0].child_axes  # no one size could be marked as χ = 2
    cli("report", "grid")
    assert "16 × 4" in Path("grid/report/factorisations.csv").read_text(encoding="utf-8-sig")
