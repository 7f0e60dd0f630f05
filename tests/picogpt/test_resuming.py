import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from torch.testing import assert_close

import pympo
from pympo.picogpt.files.store import read_model, write_model
from pympo.picogpt.folder import RunFolder

STEPS = 60
PYMPO = [sys.executable, "-m", "pympo"]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
TORCHRUN += [
    "--rdzv-backend",
    "c10d",
    "--rdzv-endpoint",
    "127.0.0.1:0",
    "--local-addr",
    "127.0.0.1",
]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses /proc and the interface `lo`")


@pytest.fixture
def train(tiny_flags):
    """A run whose bonds adapt, so that shapes as well as values must survive."""
    schedule = ["--steps", str(STEPS), "--save-every", "7", "--context", "8"]
    return ["train", "--chi", "3", "--budget", "1800", *tiny_flags, *schedule]


def metrics(folder, key):
    return [
        json.loads(line)[key] for line in Path(folder, "metrics.jsonl").read_text().splitlines()
    ]


@contextmanager
def under_way(command, folder):
    """A process that is training, and has made a periodic save."""
    log = Path(folder, "metrics.jsonl")
    with subprocess.Popen(
        [*command, "--out", folder], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            deadline = time.monotonic() + 120
            while not (log.exists() and log.read_bytes().count(b"\n") > 10):
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.002)
            yield process
        finally:
            with suppress(ProcessLookupError):
                process.terminate()


def assert_resumes_bit_for_bit(cli, train, folder):
    assert 0 < read_model(Path(folder, "checkpoint.safetensors")).step < STEPS
    cli("train", "--resume", "--out", folder, "--device", "cpu")
    cli(*train, "--out", "unbroken")
    for name in ("model.safetensors", "checkpoint.safetensors"):
        assert Path(folder, name).read_bytes() == Path("unbroken", name).read_bytes()
    assert metrics(folder, "train_loss") == metrics("unbroken", "train_loss")


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_ends_like_an_unbroken_one(cli, train, name):
    number = signal.Signals[name]
    with under_way([*PYMPO, *train], "run") as process:
        process.send_signal(number)
        _, messages = process.communicate(timeout=60)
    if number == signal.SIGKILL:
        with Path("run/metrics.jsonl").open("a") as log:
            log.write('{"step": 9')  # as if it had died in the middle of a line
    else:
        assert process.returncode == 128 + number
        assert "pympo train --resume --out run" in messages
        assert read_model(Path("run")).step == metrics("run", "step")[-1]
    assert_resumes_bit_for_bit(cli, train, "run")


@pytest.mark.parametrize("writes_that_succeed", [7, 8, 9])  # metrics, checkpoint, model
def test_a_full_disk_keeps_the_last_checkpoint(cli, train, monkeypatch, writes_that_succeed):
    allowance = iter(range(writes_that_succeed))

    def fsync(_):
        if next(allowance, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left" in cli.error(*train, "--out", "run")
    assert_resumes_bit_for_bit(cli, train, "run")


def test_a_non_finite_loss_keeps_the_last_checkpoint(cli, train):
    assert "not finite" in cli.error(*train, "--lr", 1e30, "--out", "run")
    assert all(p.isfinite().all() for p in pympo.load("run/checkpoint.safetensors").parameters())


def test_resuming_with_other_settings_is_refused(cli, train, corpus_file, text):
    cli(*train, "--steps", 2, "--out", "run")
    resume = ["train", "--resume", "--out", "run"]
    Path("other.txt").write_bytes(text[::-1].encode())
    assert "another corpus" in cli.error(*resume, "--data", "other.txt")
    assert "--width: it has 16, not 32" in cli.error(*resume, "--width", 32)
    assert "--chi: it has 3, not dense" in cli.error(*resume, "--dense")
    assert "--steps: it has 2, not 5" in cli.error(*resume, "--steps", 5)
    assert "already finished" in cli(*resume, "--data", corpus_file.rename("moved.txt")).stderr


def test_two_runs_cannot_share_a_folder(cli, train):
    with RunFolder(Path("run")).locked():
        assert "Another run" in cli.error(*train, "--out", "run", "--force")


def test_a_run_of_format_1_still_opens_and_resumes(cli, released_schedule):
    shutil.copytree(Path(__file__).parents[1] / "formats" / "run-1", "run")
    recorded = json.loads(Path("run/expected.json").read_text())
    data = ["--data", "run/corpus.txt", "--device", "cpu"]
    assert cli.json("eval", "run", *data)["loss"] == pytest.approx(recorded["stopped"], abs=1e-5)
    resumed = cli.json("train", "--resume", "--out", "run", *data)
    assert resumed["loss"] == pytest.approx(recorded["finished"], abs=1e-4)


@on_linux
def test_two_processes_follow_one_even_after_a_worker_is_killed(cli, train, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    train = [*train, "--batch-size", "5", "--micro-batch", "2", "--lr", "1e-3"]  # uneven shares
    train += ["--no-bfloat16"]
    torchrun = [*TORCHRUN, "-m", "pympo"]
    with under_way([*torchrun, *train], "two") as launcher:
        children = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split()
        os.kill(int(children[-1]), signal.SIGKILL)
        launcher.communicate(timeout=60)
    assert read_model(Path("two")).step < STEPS

    resume = [*torchrun, "train", "--resume", "--out", "two", "--device", "cpu", "--json"]
    assert json.loads(subprocess.check_output(resume, timeout=120))["steps"] == STEPS
    cli(*train, "--out", "one")
    assert metrics("two", "step") == metrics("one", "step")
    assert_close(metrics("two", "train_loss"), metrics("one", "train_loss"), rtol=0, atol=1e-4)
    two, one = (RunFolder(Path(name)).read_metrics(STEPS)[-1] for name in ("two", "one"))
    assert two["val_tokens"] == one["val_tokens"]
    assert two["val_loss"] == pytest.approx(one["val_loss"], abs=1e-4)


TRAIN_AND_LIST_THREADS = """
import os, sys, pathlib, pympo
sizes = {"width": 8, "heads": 1, "layers": 1, "context": 8}
for run in range(6):
    pympo.train(2, data=sys.argv[1], steps=2, device="cpu", out=f"run-{run}", **sizes)
names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
pathlib.Path("threads-" + os.environ["RANK"]).write_text("".join(names))
"""


@on_linux
def test_runs_follow_each_other_and_leave_no_thread_behind(corpus_file, tmp_path, monkeypatch):
    """A thread of gloo that is still running as Python exits can abort a finished run."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    script = tmp_path / "script.py"
    script.write_text(TRAIN_AND_LIST_THREADS)
    subprocess.run([*TORCHRUN, script, corpus_file], cwd=tmp_path, check=True, timeout=120)
    for rank in range(2):
        assert "gloo" not in (tmp_path / f"threads-{rank}").read_text()


def test_a_renamed_optimiser_key_is_refused_by_name(cli, train):
    cli(*train, "--steps", 2, "--out", "run")
    path, key = Path("run/checkpoint.safetensors"), "blocks.0.mlp.up.cores.0/momentum"
    stored = read_model(path)
    stored.optimiser[f"{key}2"] = stored.optimiser.pop(key)
    write_model(path, stored)
    assert f"lacks '{key}'" in cli.error("train", "--resume", "--out", "run")


def test_validation_obeys_the_micro_batch(cli, train, monkeypatch):
    forward, rows = pympo.PicoGPT.forward, set()
    monkeypatch.setattr(pympo.PicoGPT, "forward", lambda m, x: rows.add(len(x)) or forward(m, x))
    cli(*train, "--steps", 2, "--eval-every", 1, "--micro-batch", 3)
    assert max(rows) == 3
