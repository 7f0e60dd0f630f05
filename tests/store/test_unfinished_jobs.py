"""Jobs that earlier releases began on a CPU without bfloat16, and stopped at step 2 of 4.

expected.json has each job's command, and what that release got when it resumed the job itself: the
held-out loss, and the last logits for the ids 1, 3, 4, 5.
"""

import json
import shutil
import signal
from pathlib import Path

import pytest
import torch

import pympo
from pympo.training.trainer import Trainer

SAMPLES = Path(__file__).parents[1] / "formats" / "unfinished"
JOBS = {
    f"{file.parent.name}/{name}": job
    for file in sorted(SAMPLES.glob("*/expected.json"))
    for name, job in json.loads(file.read_bytes()).items()
}


@pytest.fixture(autouse=True)
def samples(monkeypatch, released_schedule):
    pytest.importorskip("transformers", reason="needs the extra hf")
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)
    monkeypatch.setattr("pympo.system.products._cpu_has_bfloat16", lambda: False)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def resume(out):
    return [*JOBS[out]["command"].split(), "--device", "cpu", "--out", out, "--resume"]


def assert_finishes_as_expected(cli, out):
    printed = cli.json(*resume(out))
    score = printed["after"] if "after" in printed else printed["stages"]["healed"]
    output = pympo.load(out)(torch.tensor([[1, 3, 4, 5]]))
    logits = getattr(output, "logits", output).flatten()[-4:]
    assert logits.tolist() == pytest.approx(JOBS[out]["logits"], abs=1e-4)
    assert score["loss"] == pytest.approx(JOBS[out]["loss"], abs=1e-4)


@pytest.mark.parametrize("out", sorted(JOBS.keys() - {"0.2.0/llama"}))
def test_a_job_ends_as_its_own_release_would_have_ended_it(cli, out):
    assert_finishes_as_expected(cli, out)


def test_a_healing_that_began_without_bos_gains_it_and_keeps_its_split(cli):
    """The validation text is the last tenth of the joined records, and not a tenth of them."""
    text = "\n".join(json.loads(row)["text"] for row in Path("rows.jsonl").read_text().splitlines())
    Path("joined.txt").write_text(text)
    healed = cli.json(*resume("0.2.0/llama"))["stages"]["healed"]
    assert healed["loss"] == pytest.approx(pympo.evaluate("0.2.0/llama", "joined.txt").loss)


@pytest.mark.parametrize("out", ["0.3.0/tuned-bert", "0.3.0/llama", "0.2.0/run"])
def test_it_keeps_its_data_through_another_interruption(cli, out, monkeypatch):
    step = Trainer.step

    def interrupted(*arguments, **options):
        signal.raise_signal(signal.SIGINT)
        return step(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", interrupted)
        assert "Stopped" in cli.failure(*resume(out))
    assert_finishes_as_expected(cli, out)


@pytest.mark.parametrize("out", ["0.2.0/run", "0.3.0/llama", "0.3.0/tuned-bert"])
def test_it_refuses_data_that_have_changed(cli, out):
    for file in Path().glob("rows.*"):
        file.write_bytes(b"".join(file.read_bytes().splitlines(keepends=True)[:-1]))
    message = cli.error(*resume(out))
    assert "--data" in message or "another corpus" in message
