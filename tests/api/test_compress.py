"""`pympo.compress` from start to end: the same as the command, and safe with what is on disk."""

import json
import signal
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.api.destination import claimed
from pympo.store.checkpoint import read_checkpoint
from pympo.training.trainer import Trainer

HEAL = ["--chi", 3, "--method", "als", "--heal-steps", 4, "--out"]
ROUND_AND_HEAL = ["--bits", 8, "--calibration-tokens", 256, "--heal-steps", 4, "--out"]
"""A rounded model heals with one checkpoint, and not in a run."""
RUN_FILES = {"start", "compressed", "run", "metrics", "checkpoint", "model", "curves"}


@pytest.fixture
def run(save_untrained):
    return save_untrained("run", width=16)


def assert_same(*models):
    first, *others = (pympo.load(m) if isinstance(m, str) else m for m in models)
    for other in others:
        assert_close(first.state_dict(), other.state_dict(), rtol=0, atol=0)


def test_the_command_and_both_ways_in_python_agree(cli, run, corpus_file):
    report = cli.json("compress", run, *HEAL, "small")
    at_once = pympo.compress(run, chi=3, data="auto", heal_steps=4)
    small = pympo.compress(run, chi=3, data=corpus_file)
    assert_same("small", at_once, pympo.heal(small, run, steps=4, data=corpus_file))
    assert at_once.compression_stages == report["stages"]
    assert report["loss"] == pympo.evaluate("small").loss


def test_a_picogpt_heals_as_a_run_with_a_teacher_trains(cli, run, corpus_file):
    cli("compress", run, "--chi", 6, "--out", "small")
    cli("train", "--from", "small", "--teacher", run, "--steps", 6, "--budget", 2_000)
    healed = pympo.heal("small", run, steps=6, budget=2_000, data=corpus_file)
    assert_same("runs/small-finetuned", healed)


def test_what_is_scored_is_the_rounded_file(cli, tiny_flags):
    cli("train", "--dense", *tiny_flags, "--width", 64, "--steps", 2, "--out", "wide")
    small = pympo.compress("wide", chi=32, method="svd", bits=8, data="auto", out="small")
    before, rounded = small.compression_stages.values()
    assert rounded["loss"] == pympo.evaluate("small").loss != before["loss"]
    assert rounded["bytes"] < Path("small").stat().st_size < before["bytes"] / 2
    assert_same("small", small)


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    ("flags", "write", "repeats"),
    [(ROUND_AND_HEAL, write, repeats) for write, repeats in enumerate([2, 1, 0, 0])]
    + [(HEAL, write, 1) for write in range(1, 7)]
    + [(HEAL, write, 0) for write in range(7, 11)],
)
def test_resuming_after_a_kill_in_any_write(cli, run, monkeypatch, flags, write, repeats):
    """The writes are the start, the checkpoint or the run, the mark of saving, and the result."""

    def dying(partial, path):
        if len(done) == write:
            monkeypatch.setattr(Path, "unlink", lambda *_, **__: None)  # a kill cleans nothing up
            raise Killed
        done.append(partial.replace(path))

    done = []
    monkeypatch.setattr("pympo.picogpt.folder.plot_curves", lambda _: b"")
    cli("compress", run, *flags, "unbroken")
    with monkeypatch.context() as monkeypatch, pytest.raises(Killed):
        monkeypatch.setattr("pympo.system.atomic.rename_with_retries", dying)
        cli("compress", run, *flags, "small")
    said = cli("compress", run, *flags, "small", "--resume").stderr
    assert ("Calibrating" in said) + ("Healing:" in said) == repeats
    assert_same("small", "unbroken")
    left = {file.stem for file in Path().glob("small-healing/*")} - {".lock"}
    assert left == (RUN_FILES if flags is HEAL else set())
    assert "already exists" in cli.error("compress", run, *flags, "small", "--resume")


@pytest.mark.parametrize("flags", [HEAL, ROUND_AND_HEAL])
def test_resuming_after_a_kill_once_the_result_is_written(cli, run, monkeypatch, flags):
    def dying(path):
        if path.name == "small":
            raise Killed
        return path.stat().st_size

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr("pympo.api.compressed_file.weights_bytes", dying)
        cli("compress", run, *flags, "small")
    written = pympo.load("small")
    said = cli("compress", run, *flags, "small", "--resume").stderr
    assert "Calibrating" not in said and "Healing:" not in said
    assert_same("small", written)


@pytest.fixture
def stop(cli, run, monkeypatch):
    """Interrupts the command in its first step of healing."""

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return step(*arguments)

    def stop(flags):
        with monkeypatch.context() as patch:
            patch.setattr(Trainer, "step", interrupted)
            assert "--resume" in cli.failure("compress", run, *flags, "small")

    step = Trainer.step
    return stop


@pytest.mark.parametrize(
    ("flags", "other_lr"), [(HEAL, "--lr: it has 0.006"), (ROUND_AND_HEAL, "differs in --lr")]
)
def test_another_request_does_not_resume(cli, run, stop, text, flags, other_lr):
    stop(flags)
    resume = ["compress", run, *flags, "small", "--resume"]
    Path("other.txt").write_bytes(text[::-1].encode())
    for flag, value in {"--data": "other.txt", "--heal-steps": 5}.items():
        assert f"differs in {flag}" in cli.error(*resume, flag, value)
    assert other_lr in cli.error(*resume, "--lr", 0.1)
    assert "Resuming at step 1" in cli(*resume).stderr


def test_a_picogpt_heals_in_a_run_folder(cli, run, stop):
    unbroken = cli.json("compress", run, *HEAL, "unbroken")
    stop(HEAL)
    assert cli.json("info", "small-healing")["step"] == 1
    assert "continue it with --resume" in cli.error("compress", run, *HEAL, "small")
    cli("train", "--resume", "--out", "small-healing")
    assert cli.json("eval", "small-healing")["loss"] == unbroken["loss"]
    cli("generate", "small-healing", "--prompt", " ")
    assert len(Path("small-healing/metrics.jsonl").read_bytes().splitlines()) == 4
    resumed = cli("compress", run, *HEAL, "small", "--resume", "--json")
    assert "Calibrating" not in resumed.stderr and "Healing:" not in resumed.stderr
    assert json.loads(resumed.stdout) == unbroken | {"out": "small"}
    assert_same("small", "small-healing", "unbroken", "unbroken-healing")


@pytest.mark.parametrize(
    "goal",
    [
        {"budget": 0.8, "heal_steps": 4, "lr": 1e-3, "bfloat16": False},
        {"budget": 0.8, "bits": 8, "heal_steps": 4},
        {"budget": 0.4, "heal_steps": 20},
        {"chi": 64, "heal_steps": 4},
    ],
)
def test_a_run_takes_the_steps_of_heal(run, monkeypatch, goal):
    monkeypatch.setattr("pympo.training.recipes._LARGE_DENSE_MODEL", 0)
    goal = goal | {"data": "auto", "calibration_tokens": 256}
    in_memory = pympo.compress(pympo.load(run), **goal, out="live")
    in_run = pympo.compress(run, **goal, out="small")
    assert_same(in_run, in_memory)
    assert in_run.compression_report == in_memory.compression_report
    assert Path("small-healing/run.json").exists() and not Path("live-healing").exists()


def test_a_run_that_does_harm_is_not_the_result(cli, run):
    cli("compress", run, "--chi", 3, "--method", "als", "--out", "unhealed")
    assert "kept as it was" in cli("compress", run, *HEAL, "small", "--lr", 3).stderr
    assert_same("small", "unhealed")


def test_a_run_may_lie_in_the_folder_of_its_corpus(cli, run, text):
    Path("texts").mkdir()
    Path("texts/a.txt").write_bytes(text.encode())
    cli("compress", run, "--data", "texts", *HEAL, "texts/small.safetensors")
    cli("train", "--resume", "--out", "texts/small-healing")


def test_a_lone_checkpoint_of_the_first_version_resumes(cli, run, stop):
    stop(ROUND_AND_HEAL)
    start, checkpoint = (Path(f"small-healing/{n}.safetensors") for n in ("start", "checkpoint"))
    first, last = read_checkpoint(start), read_checkpoint(checkpoint)
    request = {k: v for k, v in first.request.items() if k not in ("calibration", "logits")}
    old = replace(last, weights={f"student/{name}": t for name, t in last.weights.items()})
    settings = {"healing": request, "notes": first.notes | last.notes}
    old.write(checkpoint.with_stem("healing"), settings)
    start.unlink()
    checkpoint.unlink()
    resume = ["compress", run, *ROUND_AND_HEAL, "small", "--resume"]
    assert "differs in --bits" in cli.error(*resume, "--bits", 4)
    assert "Resuming at step 1" in cli(*resume).stderr
    cli("compress", run, *ROUND_AND_HEAL, "unbroken")
    assert_same("small", "unbroken")


def test_a_lone_run_of_the_first_version_resumes(cli, run, stop):
    stop(HEAL)
    Path("small-healing/start.safetensors").unlink()
    assert "other sizes" in cli.error("compress", run, *HEAL, "small", "--resume", "--chi", 2)
    assert "Calibrating" not in cli("compress", run, *HEAL, "small", "--resume").stderr
    cli("compress", run, *HEAL, "unbroken")
    assert_same("small", "unbroken")


def test_out_is_locked_while_another_command_works(cli, run):
    before = set(Path().iterdir())
    with claimed(Path("new/small")):
        assert "Another process" in cli.error("compress", run, "--chi", 2, "--out", "new/small")
    assert set(Path().iterdir()) == before


def test_an_out_that_cannot_be_written_is_refused_first(cli, monkeypatch):
    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("pympo.api.destination.TemporaryFile", refuse)
    assert "Cannot write small" in cli.error("compress", "missing", "--chi", 2, "--out", "small")


def test_any_module_heals_on_its_calibration():
    model, batches = torch.nn.Linear(32, 32), list(torch.randn(9, 16, 2) @ torch.randn(2, 32))
    small = pympo.compress(model, chi=2, method="svd")
    healed = pympo.compress(
        model, 2, calibration=iter(batches), method="svd", heal_steps=8, lr=1e-3
    )
    assert_same(healed, pympo.heal(small, model, batches, 8, lr=1e-3))
    assert list(healed.compression_stages) == ["before", "compressed", "healed"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lr": 0.1}, "add heal=True"),
        ({"heal": True, "resume": True}, "add out"),
        ({"heal": True, "inplace": True}, "teacher"),
        ({"heal_steps": -1}, "from 0 up"),
        ({"out": "small"}, "can be saved"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pympo.InputError, match=message):
        pympo.compress(torch.nn.Linear(8, 8), chi=2, **arguments)
