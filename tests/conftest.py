import json
import random

import pytest
import torch
from click.testing import CliRunner
from hypothesis import settings

from pympo import GPTConfig, PicoGPT
from pympo.cli import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

WORDS = ["the", "café", "is", "naïve", "and", "“warm”", "[bold]", "tea", "rain.\n"]


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    """Every test is seeded and offline, in a folder of its own."""
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYMPO_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("PYMPO_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PYMPO_SHAKESPEARE", raising=False)


@pytest.fixture
def text():
    return " ".join(random.Random(0).choices(WORDS, k=800))


@pytest.fixture
def corpus_file(tmp_path, text):
    path = tmp_path / "corpus.txt"
    path.write_bytes(text.encode())
    return path


@pytest.fixture
def tiny_flags(corpus_file):
    """Flags of `pympo train` for a run that takes a moment."""
    sizes = "--width 16 --heads 2 --layers 1 --context 16 --device cpu"
    return ["--data", str(corpus_file), *sizes.split()]


@pytest.fixture
def tiny_model():
    """A float64 MPO model in which no parameter has its starting value of 0 or 1."""
    model = PicoGPT(GPTConfig(7, width=12, heads=3, layers=2, context=8), "abcdefg", chi=3).double()
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    return model


@pytest.fixture
def released_schedule(monkeypatch):
    """The stored samples' scores were recorded with a rate of 0 at the last step."""
    monkeypatch.setattr("pympo.training.recipes._HALF_STEP", 0)


class Commands:
    """Runs `pympo` in this process."""

    def __call__(self, *args):
        result = self._invoke(args)
        assert result.exit_code == 0, result.output
        return result

    def json(self, *args):
        return json.loads(self(*args, "--json").stdout)

    def error(self, *args):
        """The line with which a command fails."""
        line = self.failure(*args).splitlines()[-1]
        assert line.startswith("Error: ")
        return line

    def failure(self, *args):
        """All that a failing command prints."""
        result = self._invoke(args)
        assert result.exit_code != 0
        assert not result.stdout
        return result.stderr

    def _invoke(self, args):
        return CliRunner().invoke(main, list(map(str, args)), catch_exceptions=False)


@pytest.fixture
def cli():
    return Commands()


@pytest.fixture
def run(cli, tiny_flags):
    """The folder of a small dense run."""
    cli("train", "--dense", *tiny_flags, "--steps", 30, "--lr", 0.02, "--out", "run")
    return "run"
