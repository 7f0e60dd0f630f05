"""`pympo.compress` from start to end: the same as the command, and safe with what is on disk."""

import signal
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.files.healing import read_healing
from pympo.workflows.destination import claimed

HEAL = ["--chi", 3, "--method", "als", "--heal-steps", 4, "--out"]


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
    compressed, rounded = (small.compression_stages[k] for k in ("compressed", "rounded"))
    assert rounded["loss"] == pympo.evaluate("small").loss != compressed["loss"]
    assert rounded["bytes"] == Path("small").stat().st_size < compressed["bytes"]
    assert_same("small", small)


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("write", "repeats"), [(0, 2), (1, 1), (2, 0), (3, 0)])
@pytest.mark.parametrize("is_written", [False, True])
def test_resuming_after_a_kill_in_any_write(cli, run, monkeypatch, write, repeats, is_written):
    """The writes are of the start, the checkpoint, the mark of saving, and the result."""

    def dying(partial, path):
        if len(done) < write or is_written:
            done.append(partial.replace(path))
        if len(done) == write + is_written and (is_written or partial.exists()):
            monkeypatch.setattr(Path, "unlink", lambda *_, **__: None)  # a kill cleans nothing up
            raise Killed

    done = []
    cli("compress", run, *HEAL, "unbroken")
    with monkeypatch.context() as monkeypatch, pytest.raises(Killed):
        monkeypatch.setattr("pympo.system.atomic.rename_patiently", dying)
        cli("compress", run, *HEAL, "small")
    said = cli("compress", run, *HEAL, "small", "--resume").stderr
    assert ("Calibrating" in said) + ("Healing:" in said) == max(0, repeats - is_written)
    assert_same("small", "unbroken")
    assert {file.stem for file in Path("small-healing").iterdir()} == {"healing", "start"}
    assert "already exists" in cli.error("compress", run, *HEAL, "small", "--resume")


@pytest.fixture
def stopped(cli, run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pympo.workflows.healer.deferred_signals", lambda: nullcontext([2]))
        assert "--resume" in cli.failure("compress", run, *HEAL, "small")


def test_another_request_does_not_resume(cli, run, stopped, text):
    Path("other.txt").write_bytes(text[::-1].encode())
    for flag, value in {"--lr": 0.1, "--data": "other.txt", "--heal-steps": 5}.items():
        error = cli.error("compress", run, *HEAL, "small", "--resume", flag, value)
        assert f"differs in {flag}" in error
    assert "Resuming at step 1" in cli("compress", run, *HEAL, "small", "--resume").stderr


def test_a_lone_checkpoint_of_the_first_version_resumes(cli, run, stopped):
    start, checkpoint = (Path(f"small-healing/{n}.safetensors") for n in ("start", "healing"))
    first, last = read_healing(start), read_healing(checkpoint)
    request = {k: v for k, v in first.request.items() if k not in ("calibration", "logits")}
    replace(last, request=request, notes=first.notes | last.notes).write(checkpoint)
    start.unlink()
    assert "differs in --chi" in cli.error("compress", run, *HEAL, "small", "--resume", "--chi", 2)
    assert "Resuming at step 1" in cli("compress", run, *HEAL, "small", "--resume").stderr
    cli("compress", run, *HEAL, "unbroken")
    assert_same("small", "unbroken")


def test_a_healing_run_of_the_first_version_resumes(cli, run):
    def interrupting(steps, _):
        for step in steps:
            if step == 1:
                signal.raise_signal(signal.SIGINT)
            yield step

    start = "small-healing/compressed.safetensors"
    pympo.compress(run, chi=3, data="auto", out=start)
    with pytest.raises(KeyboardInterrupt):
        pympo.train(
            start_from=start, teacher=run, steps=4, out="small-healing", progress=interrupting
        )
    assert "train --resume" in cli.error("compress", run, *HEAL, "small")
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

    monkeypatch.setattr("pympo.workflows.destination.TemporaryFile", refuse)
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
        ({"heal_steps": -1}, "from 1 up"),
        ({"bits": 8}, "out"),
        ({"out": "small"}, "can be saved"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pympo.InputError, match=message):
        pympo.compress(torch.nn.Linear(8, 8), chi=2, **arguments)
