import json
import shutil
import signal
from inspect import signature
from pathlib import Path

import numpy as np
import pytest
import torch

import pympo
from pympo.cli.train import train as command
from pympo.picogpt.folder import RunFolder
from pympo.system import products

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def tiny(corpus_file):
    return {
        "data": corpus_file,
        "width": 16,
        "heads": 2,
        "layers": 1,
        "context": 16,
        "device": "cpu",
    }


@pytest.fixture
def native_bfloat16(monkeypatch):
    """Pretends that the CPU has it, or not. Torch emulates what a CPU lacks."""
    return lambda has: monkeypatch.setattr(products, "_cpu_has_bfloat16", lambda: has)


def test_every_flag_is_a_keyword():
    flags = {each.opts[0][2:].replace("-", "_") for each in command.params}
    assert flags ^ set(signature(pympo.train).parameters) == {
        "from",
        "start_from",
        "json",
        "progress",
        "callback",
    }


def test_it_equals_the_command(cli, tiny, tiny_flags, capsys):
    report = cli.json(
        "train", "--chi", 3, *tiny_flags, "--steps", 4, "--clip", 2, "--out", "command"
    )
    result = pympo.train(np.int64(3), steps=4, clip=2, out="function", **tiny)
    assert (result.score.loss, result.folder) == (report["loss"], Path("function"))
    for name in ("checkpoint.safetensors", "run.json"):
        assert Path("function", name).read_bytes() == Path("command", name).read_bytes()
    assert result.model.corpus == pympo.load("command").corpus
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"chi": 0}, "chi must be a whole number from 1 up, not 0"),
        ({"chi": True}, "chi must be a whole"),
        ({"steps": 2.5}, "steps must be a whole"),
        ({"lr": "0.1"}, "lr must be a finite number"),
        ({"clip": float("nan")}, "clip must be a finite number"),
        ({"recipe": "best"}, "tuned or paper"),
        ({"resume": "no"}, "True or False"),
        ({"target": [1]}, "a pattern"),
        ({"teacher": torch.nn.ReLU()}, "a PicoGPT"),
        ({"device": "gpu"}, "cuda:N or mps"),
        ({"device": "cuda:x"}, "cuda:N or mps"),
        ({"dense": True}, "dense=True and chi"),
        ({"chi": None}, "Say what to train"),
    ],
)
def test_bad_keywords(tiny, keywords, message):
    with pytest.raises(pympo.InputError, match=message):
        pympo.train(**{"chi": 2, **tiny, **keywords})
    assert not Path("runs").exists()


def test_one_step_learns(tiny):
    still, moved = (pympo.train(2, steps=1, lr=lr, out=str(lr), **tiny) for lr in (0, None))
    assert moved.score.loss < still.score.loss


def test_models_in_memory_and_an_interrupt(tiny):
    def interrupting(steps, description):
        for step in steps:
            if step == 2:
                signal.raise_signal(signal.SIGINT)
            yield step

    model = pympo.train(2, steps=2, out="first", **tiny).model
    keywords = {"start_from": model, "teacher": model, "steps": 5, "device": "cpu"}
    with pytest.raises(KeyboardInterrupt):
        pympo.train(out="broken", progress=interrupting, **keywords)
    resumed = pympo.train(out="broken", resume=True, device="cpu")
    assert resumed.score == pympo.train(out="whole", **keywords).score
    before = set(Path("first").iterdir())
    with pytest.raises(pympo.InputError, match=r"resume=True.*force=True"):
        pympo.train(out="first", **keywords)
    assert set(Path("first").iterdir()) == before


def test_the_process_is_left_as_it_was(tiny):
    def settings():
        subnormal = bool((torch.full((100_000,), 1e-37) / 1e3).all())
        generator = torch.get_rng_state().tolist()
        return torch.get_num_threads(), subnormal, generator, signal.getsignal(signal.SIGINT)

    def watching(steps, description):
        for step in steps:
            during.add(torch.get_num_threads())
            yield step

    before, during = settings(), set()
    pympo.train(2, steps=2, threads=before[0] + 1, progress=watching, **tiny)
    assert during == {before[0] + 1} and settings() == before


def test_bfloat16_follows_float32_and_is_recorded(tiny, native_bfloat16):
    losses = {}
    for precision in ("float32", "bfloat16"):
        native_bfloat16(precision == "bfloat16")
        losses[precision] = pympo.train(3, steps=10, out=precision, **tiny).score.loss
        assert RunFolder(Path(precision)).read_settings().precision == precision
    assert 0 < abs(losses["float32"] - losses["bfloat16"]) < 0.01
    paper = pympo.train(3, steps=1, recipe="paper", **tiny)
    assert not paper.run.job.recipe.bfloat16


@pytest.mark.usefixtures("released_schedule")
@pytest.mark.parametrize("sample", ["run-1", "run-2", "run-3"])
def test_a_run_resumes_in_the_precision_that_it_began_with(sample, native_bfloat16):
    native_bfloat16(True)
    shutil.copytree(FORMATS / sample, "run")
    result = pympo.train(resume=True, out="run", data="run/corpus.txt", device="cpu")
    expected = json.loads(Path("run/expected.json").read_text())["finished"]
    assert not result.run.job.recipe.bfloat16
    assert result.score.loss == pytest.approx(expected, abs=1e-5)
    assert RunFolder(Path("run")).read_settings().version == 4


def test_without_a_compiler_it_says_so_and_carries_on(tiny, monkeypatch):
    def no_compiler(graph, inputs):
        raise FileNotFoundError("g++")

    real = torch.compile
    monkeypatch.setattr(torch, "compile", lambda model: real(model, backend=no_compiler))
    with pytest.warns(UserWarning, match="without compile"):
        result = pympo.train(2, steps=2, compile=True, **tiny)
    assert result.score == pympo.train(2, steps=2, out="eager", **tiny).score
