import json
import os
import signal
from pathlib import Path

import pytest
import torch

import pympo
from pympo.store.names import locate
from pympo.training.trainer import Trainer

ROOT = Path(__file__).parents[2]
SHAKESPEARE = os.getenv("PYMPO_SHAKESPEARE") and Path(os.environ["PYMPO_SHAKESPEARE"]).resolve()
RUNS = {"shakespeare-chi16": "study/tuned-mpo16-seed0", "shakespeare-best": "distilled/best"}
RUNS["shakespeare-tiny"] = "distilled/tiny"


def summary_of(name):
    return json.loads((ROOT / "experiments" / RUNS[name] / "summary.json").read_text("utf-8"))


@pytest.mark.parametrize("name", RUNS)
def test_it_writes_text_without_a_corpus(cli, name):
    text = cli("generate", name, "--prompt", "ROMEO:", "--temperature", 0).stdout
    assert text.startswith("ROMEO:\n") and " the " in text


@pytest.mark.parametrize("name", RUNS)
def test_it_is_small_and_exports_to_picogpt(cli, name):
    assert locate(Path(name)).stat().st_size < 1_000_000
    assert cli.json("info", name)["parameters"] == summary_of(name)["parameters"] <= 191_872
    cli("export", name, "--format", "picogpt", "--out", "model.bin")
    tokens = torch.randint(65, (2, 32))
    exported = pympo.load("model.bin").float()
    torch.testing.assert_close(exported(tokens), pympo.load(name)(tokens), atol=1e-3, rtol=0)


@pytest.mark.skipif(not SHAKESPEARE, reason="PYMPO_SHAKESPEARE names no copy of Tiny Shakespeare")
@pytest.mark.parametrize("name", RUNS)
def test_eval_gives_the_figures_of_its_run(cli, monkeypatch, name):
    """The README's table is made from those runs' summaries, which test_benchmark.py checks."""
    monkeypatch.setenv("PYMPO_SHAKESPEARE", str(SHAKESPEARE))
    score = cli.json("eval", name)
    assert score["loss"] == pytest.approx(summary_of(name)["score"]["loss"], abs=1e-5)
    assert score["accuracy"] == pytest.approx(summary_of(name)["score"]["accuracy"], abs=5e-5)


def test_a_path_of_the_same_name_comes_first(cli, run):
    Path(run).rename("shakespeare-chi16")
    assert cli.json("info", "shakespeare-chi16")["config"]["width"] == 16


@pytest.mark.parametrize("restated", [True, False])
@pytest.mark.parametrize("elsewhere", ["/gone/pympo/pretrained/", "C:\\gone\\pympo\\pretrained\\"])
def test_a_run_from_it_resumes_in_another_installation(cli, monkeypatch, elsewhere, restated):
    Path("text.txt").write_text("ROMEO: what light is this\n" * 120)
    origins = ["--from", "shakespeare-tiny", "--teacher", "shakespeare-tiny"]
    flags = ["--data", "text.txt", "--steps", 2, "--batch-size", 1, "--save-every", 1]
    step = Trainer.step
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", lambda *a: signal.raise_signal(signal.SIGINT) or step(*a))
        cli.failure("train", *origins, *flags, "--out", "run")
    settings = json.loads(Path("run/run.json").read_text("utf-8"))
    settings["started_from"] = f"{elsewhere}shakespeare-tiny.safetensors"
    settings["teacher"]["path"] = settings["started_from"]
    Path("run/run.json").write_text(json.dumps(settings), "utf-8")

    resume = ["train", "--resume", "--out", "run"]
    assert "not shakespeare-best" in cli.error(*resume, "--from", "shakespeare-best")
    assert cli.json("info", "run")["step"] == 1
    cli(*resume, *(origins if restated else []))
    assert cli.json("info", "run")["step"] == 2
