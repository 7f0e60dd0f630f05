import json
import shlex
from hashlib import sha256
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread

from pympo.picogpt.curves import plot_curves

TINY = ["--width", "16", "--layers", "1", "--context", "16", "--steps", "2"]


@pytest.mark.parametrize("kind", [["--chi", 4], ["--dense"]])
def test_a_run_learns_and_leaves_its_files(cli, tiny_flags, kind):
    report = cli.json("train", *kind, *tiny_flags, "--steps", 60, "--lr", 0.02, "--out", "run")
    metrics = [json.loads(line) for line in Path("run/metrics.jsonl").read_text().splitlines()]
    assert [m["step"] for m in metrics] == list(range(1, 61))
    assert report["loss"] == metrics[-1]["val_loss"] < metrics[0]["train_loss"] / 2
    assert cli.json("eval", "run")["loss"] == pytest.approx(report["loss"])
    stored = json.loads(Path("run/run.json").read_text())["corpus"]
    assert stored["sha256"] == sha256(Path("corpus.txt").read_bytes()).hexdigest()
    assert imread("run/curves.png").std() > 0


def test_the_curves_show_the_metrics(monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.extend(figure.axes))
    scored = {"step": 2, "train_loss": 2.0, "val_loss": 2.5, "val_accuracy": 0.25}
    plot_curves([{"step": 1, "train_loss": 3.0}, scored])
    lines = [[line.get_xydata().tolist() for line in axes.lines] for axes in drawn]
    assert lines == [[[[1, 3], [2, 2]], [[2, 2.5]]], [[[2, 25]]]]


def test_progress_is_plain_and_the_next_command_works(cli, tiny_flags, monkeypatch):
    monkeypatch.setattr("pympo.system.progress._SECONDS_BETWEEN_LINES", 0)
    result = cli("train", "--chi", 2, *tiny_flags, "--steps", 2, "--recipe", "paper")
    assert "tokens/s" in result.stderr
    assert "\x1b" not in result.output
    suggestion = shlex.split(result.stdout.rpartition("Next: pympo")[2])
    assert suggestion[:2] == ["generate", str(Path("runs/chi2"))]
    assert len(cli(*suggestion).stdout) > 500


def test_default_corpus_falls_back_and_is_remembered(cli):
    assert "WARNING: Tiny Shakespeare is not available" in cli("train", "--chi", 2, *TINY).stderr
    assert cli.json("eval", "runs/chi2")["corpus"] == "python-docs"


def test_named_shakespeare_never_falls_back(cli):
    assert "is not available" in cli.error("train", "--chi", 2, "--data", "shakespeare", *TINY)


def test_an_existing_run_is_replaced_only_when_asked(cli, tiny_flags):
    command = ["train", "--chi", 2, *tiny_flags, "--out", "run", "--steps"]
    cli(*command, 2)
    Path("run/notes.txt").write_text("mine")
    assert "already holds a run" in cli.error(*command, 1)
    assert "Cannot read" in cli.error(*command, 1, "--force", "--data", "missing.txt")
    assert cli.json("info", "run")["step"] == 2
    cli(*command, 1, "--force")
    assert cli.json("info", "run")["step"] == 1
    assert Path("run/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Say what to train"),
        (["--chi", 2, "--dense"], "one of"),
        (["--chi", 0], "--chi"),
        (["--dense", "--context", 9_999], "too short"),
        (["--dense", "--heads", 3], "multiple"),
        (["--dense", "--width", 10**6], "limit"),
        (["--dense", "--batch-size", 10**9], "limit"),
        (["--dense", "--lr", "nan"], "finite"),
        (["--dense", "--data", "*.missing"], "no files"),
        (["--resume", "--out", "nowhere"], "no run to resume"),
        (["--from", "nowhere"], "no model"),
    ],
)
def test_bad_requests_leave_nothing_behind(cli, tiny_flags, corpus_file, flags, message):
    assert message in cli.error("train", *tiny_flags, *flags)
    assert list(corpus_file.parent.iterdir()) == [corpus_file]


def test_cuda_without_cuda(cli, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "--device cpu" in cli.error("train", "--dense", "--device", "cuda")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_a_cuda_run_opens_on_the_cpu(cli, tiny_flags):
    report = cli.json("train", "--chi", 4, *tiny_flags, "--steps", 20, "--device", "cuda")
    on_cpu = cli.json("eval", "runs/chi4", "--device", "cpu")
    assert on_cpu["loss"] == pytest.approx(report["loss"], abs=1e-3)
