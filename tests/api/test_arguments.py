"""A verb's function and its command take the same arguments, and so give the same result."""

import inspect
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.cli import main

PYTHON_ONLY = {"calibration", "callback", "inplace", "logits", "progress", "stream", "tokenizer"}


@pytest.mark.parametrize(
    "name", ["train", "compress", "finetune", "evaluate", "generate", "export"]
)
def test_every_argument_has_its_flag_and_its_line_in_the_docstring(name):
    function, command = getattr(pympo, name), main.commands[name.replace("evaluate", "eval")]
    keywords = inspect.signature(function).parameters.keys()
    assert {each.name for each in command.params} - {"as_json"} == keywords - PYTHON_ONLY
    assert all(f"\n    {keyword}: " in function.__doc__ for keyword in keywords)
    assert not any("`" in (getattr(each, "help", None) or "") for each in command.params)


@pytest.mark.parametrize(
    ("line", "keywords"),
    [
        ("train --chi 2", {"chi": 2}),
        ("train --chi 2 --no-bfloat16", {"chi": 2, "bfloat16": False}),
        ("compress m --chi 2 --out o", {"model": "m", "chi": 2, "out": "o"}),
        ("finetune m --out o", {"model": "m", "out": "o"}),
        ("eval m", {"model": "m"}),
        ("export m --format mpo --out o", {"model": "m", "format": "mpo", "path": "o"}),
    ],
)
def test_a_flag_that_is_left_out_is_the_functions_default(cli, monkeypatch, line, keywords):
    def note(**given):
        seen.update(given)
        raise pympo.PympoError("Noted.")

    seen, name = {}, line.split()[0].replace("eval", "evaluate")
    kind = get_type_hints(inspect.unwrap(getattr(pympo, name)))["asked"]
    monkeypatch.setattr(pympo, name, note)
    assert "Noted" in cli.error(*line.split())
    assert seen == vars(kind(**keywords))


@pytest.mark.parametrize("goal", [{"chi": 3}, {"budget": 0.6}])
def test_compress_has_the_commands_defaults(cli, run, goal):
    ((name, value),) = goal.items()
    report = cli.json(
        "compress", run, f"--{name}", value, "--calibration-tokens", 256, "--out", "a"
    )
    small = pympo.compress(run, **goal, calibration_tokens=256)
    assert small.compression_stages == report["stages"]
    assert_close(small.state_dict(), pympo.load("a").state_dict(), rtol=0, atol=0)


def test_generate_takes_a_name_or_a_model_and_needs_no_prompt(cli):
    pieces, name = [], "shakespeare-tiny"
    text = pympo.generate(name, tokens=np.int64(9), seed=1, stream=pieces.append)
    assert text == "".join(pieces) == cli("generate", name, "--tokens", 9, "--seed", 1).stdout
    assert text == pympo.generate(pympo.load(name), "\n", 9, seed=1) and len(text) == 10


def test_generate_without_a_seed_follows_torchs_generator():
    texts = []
    for seed in (0, 0, 1):
        torch.manual_seed(seed)
        texts.append(pympo.generate("shakespeare-tiny", tokens=20))
    assert texts[0] == texts[1] != texts[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": None}, "model must be given"),
        ({"model": torch.nn.Linear(2, 2)}, "The model is a Linear"),
        ({"tokens": 2.5}, "tokens must be a whole number"),
        ({"temperature": float("nan")}, "temperature must be a finite number"),
        ({"chat": True}, "chat needs a message"),
    ],
)
def test_a_bad_argument_is_refused_by_name(arguments, message):
    with pytest.raises(pympo.InputError, match=message):
        pympo.generate(**{"model": "shakespeare-tiny"} | arguments)


@pytest.mark.parametrize("wrong", [{"budget": "50%"}, {"tol": "0.1"}, {"bits": 8.0}])
def test_a_goal_of_the_wrong_type_is_refused_by_name(wrong):
    with pytest.raises(pympo.InputError, match=f"{next(iter(wrong))} must be"):
        pympo.compress(torch.nn.Linear(4, 4), **wrong)


def test_other_slips_name_what_was_meant(cli, corpus_file):
    assert "Missing option '--out'" in cli.error("export", "shakespeare-tiny", "--format", "mpo")
    assert "Missing option '--format'" in cli.failure("export", "shakespeare-tiny", "--out", "a")
    with pytest.raises(pympo.InputError, match="not a folder"):
        pympo.train(2, out=corpus_file)
    with pytest.raises(TypeError, match=r"^train\(\): .*'overwrite'"):
        pympo.train(2, overwrite=True)
    with pytest.raises(pympo.InputError, match="data takes the names of files"):
        pympo.train(2, data="To be, or not to be. " * 50)


def test_an_encoding_never_garbles_a_file_that_is_marked_as_utf_8(
    cli, tiny_flags, corpus_file, text
):
    corpus_file.write_bytes(text.encode("utf-8-sig"))
    assert "marked as UTF-8" in cli.error("train", "--dense", *tiny_flags, "--encoding", "cp1252")


def test_a_hint_names_the_command_as_it_was_called(cli, tiny_flags, monkeypatch):
    monkeypatch.setenv("PYMPO_COMMAND", "scripts/pympo")
    said = cli("train", "--dense", *tiny_flags, "--steps", 1).stdout
    assert "Next: scripts/pympo generate" in said


def test_force_keeps_a_users_summary_in_a_run(cli, run, tiny_flags):
    Path(run, "summary.json").write_text("mine")
    assert "summary.json is in the way" in cli.error(
        "train", "--dense", *tiny_flags, "--out", run, "--force"
    )
    assert Path(run, "summary.json").read_text() == "mine"


def test_force_never_takes_another_programs_run_for_ours(cli, tiny_flags, tmp_path):
    (tmp_path / "theirs").mkdir()
    for name in ("run.json", "model.safetensors"):
        (tmp_path / "theirs" / name).write_text("{}")
    error = cli.error("train", "--chi", 2, *tiny_flags, "--out", "theirs", "--force")
    assert "only the files that it wrote" in error
    assert (tmp_path / "theirs" / "model.safetensors").read_text() == "{}"
