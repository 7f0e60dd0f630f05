import json
from pathlib import Path

import pytest
import torch

import pympo


def test_tt_svd_then_fine_tune(cli, run):
    report = cli.json("compress", run, "--chi", 3, "--out", "small")
    dense, small = pympo.load(run), pympo.load("small")
    for layer in report["layers"]:
        old, new = (model.get_submodule(layer["name"]).weight for model in (dense, small))
        assert layer["bonds"] == [3]
        assert layer["error"] == pytest.approx(((old - new).norm() / old.norm()).item(), abs=1e-6)
    for name, tensor in small.state_dict().items():
        assert ".cores." in name or torch.equal(tensor, dense.state_dict()[name])

    assert "already exists" in cli.error("compress", run, "--chi", 2, "--out", "small")
    assert "--chi: it has 3, not 8" in cli.error("train", "--from", "small", "--chi", 8)
    tuned = cli.json("train", "--from", "small", "--steps", 30)
    assert tuned["parameters"] == report["parameters"] < report["stages"]["before"]["parameters"]
    assert tuned["loss"] < report["loss"] == cli.json("eval", "small")["loss"]


def test_als_beats_tt_svd(cli, run):
    svd, als = (
        cli.json("compress", run, "--chi", 4, "--method", method, "--out", method)["loss"]
        for method in ("svd", "als")
    )
    assert als < svd


def test_a_healed_budget_exports_and_passes_its_checks(cli, run):
    report = cli.json("compress", run, "--budget", 2_000, "--heal-steps", 20, "--out", "small")
    assert 1_900 < cli.json("info", "small")["parameters"] == report["parameters"] <= 2_000
    assert report["loss"] < report["stages"]["compressed"]["loss"]
    for kind in ("picogpt", "mpo"):
        cli("export", "small", "--format", kind, "--out", kind)
        exported = cli.json("eval", kind, "--data", "corpus.txt")
        assert exported["loss"] == pytest.approx(report["loss"], abs=1e-5)


def test_healing_reaches_a_small_budget_by_pruning(cli, tiny_flags):
    cli("train", "--dense", *tiny_flags, "--width", 48, "--steps", 10, "--out", "wide")
    report = cli.json("compress", "wide", "--budget", 9_000, "--heal-steps", 20, "--out", "small")
    info = cli.json("info", "small")
    assert report["stages"]["compressed"]["parameters"] > 13_500
    assert 8_500 < info["parameters"] == report["parameters"] <= 9_000
    assert [r["bonds"] for r in report["layers"]] == [r["bonds"] for r in info["layers"]]


def test_healing_keeps_its_teacher_and_an_earlier_run(cli, run):
    heal = ["--chi", 2, "--heal-steps", 2, "--out", "small"]
    cli("compress", run, *heal)
    start = Path("small-healing/start.safetensors")
    before = start.read_bytes()
    pympo.save(pympo.load(run), teacher := "small-healing/teacher")
    assert "would replace" in cli.error("compress", teacher, *heal, "--force")
    Path("small").unlink()
    assert "--resume" in cli.error("compress", run, *heal)
    assert start.read_bytes() == before


def test_only_tt_svd_does_without_the_corpus(cli, run, corpus_file):
    corpus_file.unlink()
    assert "not measured" in cli("compress", run, "--tol", 0.5, "--out", "small").stderr
    assert "Cannot read or find" in cli.error("compress", run, "--budget", 0.5, "--out", "other")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Give either"),
        (["--budget", 10], "smallest possible"),
        (["--tol", -1], "relative error"),
        (["--chi", 2, "--target", "conv"], "matches no"),
    ],
)
def test_bad_requests(cli, run, flags, message):
    assert message in cli.error("compress", run, *flags, "--out", "small")
    assert not Path("small").exists()


def test_a_changed_teacher_stops_a_resume(cli, run, tiny_flags):
    cli("train", "--chi", 2, *tiny_flags, "--teacher", run, "--steps", 2, "--out", "student")
    cli("train", "--dense", *tiny_flags, "--steps", 1, "--out", run, "--force")
    assert "has changed" in cli.error("train", "--resume", "--out", "student")


def test_a_run_keeps_the_models_that_it_learns_from(cli, run):
    assert "learns from" in cli.error("train", "--from", run, "--out", run, "--force")
    cli("train", "--from", run, "--steps", 2, "--out", "tuned")
    assert "--from" in cli.error("train", "--from", "other", "--resume", "--out", "tuned")


def test_a_ruined_result_is_not_silent(cli):
    Path("text.txt").write_text("ROMEO:\nWhat is the matter with the king?\n" * 40)
    command = ["compress", "shakespeare-chi16", "--data", "text.txt", "--method", "svd"]
    ruined, whole = (cli(*command, "--chi", chi, "--out", chi, "--json") for chi in (2, 16))
    assert "add --heal" in ruined.stderr and "WARNING" not in whole.stderr
    ruined, whole = json.loads(ruined.stdout), json.loads(whole.stdout)
    assert (ruined["verdict"], whole["verdict"]) == ("ruined", "sound")
    assert f"to {pympo.evaluate('2', 'text.txt').loss:.2f}" in ruined["harm"]


def test_a_finished_healing_run_resumes_to_its_result(cli, run):
    command = ["compress", run, "--chi", 2, "--heal-steps", 3, "--out", "small"]
    first = cli.json(*command)
    Path("small").unlink()
    assert "differs in --chi" in cli.error(*command, "--resume", "--chi", 3)
    assert cli.json(*command, "--resume")["loss"] == first["loss"]
