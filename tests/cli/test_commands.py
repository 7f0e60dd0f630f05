import os
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest

import pympo
from pympo.system.terminal import printable


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pympo", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.stdout.startswith("Usage: pympo ")
    assert "click" in imported
    assert not imported & {"torch", "numpy", "rich", "matplotlib", "juliacall"}


def test_every_public_name_loads():
    assert [getattr(pympo, name).__name__ for name in pympo.__all__] == pympo.__all__


def test_eval_splits(cli, run, text):
    tokens = {s: cli.json("eval", run, "--split", s)["tokens"] for s in ("train", "val", "all")}
    assert tokens["all"] == len(text) - 1 == tokens["train"] + tokens["val"] + 1
    assert f"{tokens['val']:,}" in cli("eval", run).stdout


@pytest.mark.parametrize(
    ("content", "message"), [("tea for Ω" * 9, "U+03A9"), ("tea", "too short")]
)
def test_eval_on_an_unusable_text(cli, run, content, message):
    Path("other.txt").write_bytes(content.encode())
    assert message in cli.error("eval", run, "--data", "other.txt")


def test_generate_prints_the_text_and_nothing_else(cli, run):
    prompt = unicodedata.normalize("NFD", "[bold] café")
    result = cli("generate", run, "--prompt", prompt, "--tokens", 30, "--seed", 3, "--top-k", 4)
    assert result.output == pympo.generate(pympo.load(run), "[bold] café", 30, seed=3, top_k=4)
    assert "The prompt has characters" in cli.error("generate", run, "--prompt", "Q")


def test_generate_under_an_ascii_locale(run):
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "pympo", "generate", run, "--prompt", "café", "--tokens", "0"]
    assert subprocess.check_output(command, env=environment) == "café".encode()


def test_info(cli, run, text):
    report = cli.json("info", run)
    assert report["parameters"] == sum(p.numel() for p in pympo.load(run).parameters())
    assert report["alphabet"] == "".join(sorted(set(text)))
    assert (report["config"]["width"], len(report["layers"])) == (16, 7)
    assert "blocks.0.mlp.up" in cli("info", run).stdout


def test_control_characters_are_spelled_out():
    assert printable("a\x1b[2J\n") == "a\\x1b[2J\n"
