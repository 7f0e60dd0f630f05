"""The tutorial on adapters, as it is written but for two steps on a short text."""

import re
import shlex
from pathlib import Path
from pydoc_data.topics import topics

import torch
from click.testing import CliRunner

import pympo
from pympo.cli import main

TUTORIAL = Path(__file__).parents[1] / "docs" / "adapter-tutorial.md"


def test_it_fine_tunes_saves_merges_and_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("book.txt").write_text(" ".join(topics["objects"].split())[:400], encoding="utf-8")
    page = re.sub(r"(steps[ =])200", r"\g<1>2", TUTORIAL.read_text("utf-8"))
    names, printed = {}, {}
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(code, names)
        for _, *words in map(shlex.split, code.splitlines() if language == "sh" else ()):
            result = CliRunner().invoke(main, words, catch_exceptions=False)
            assert result.exit_code == 0, result.output
            printed[words[0]] = result.stdout

    assert "22,080 parameters on 24 layers of distilbert/distilgpt2" in printed["info"]
    assert printed["generate"].startswith("My lord,")
    for folder in ("bard", "bard-shared"):
        assert sum(file.stat().st_size for file in Path(folder).iterdir()) < 130_000

    ids = names["write"].tokenizer("An object has a type", return_tensors="pt").input_ids
    with torch.no_grad():
        original = pympo.load("distilbert/distilgpt2")(ids).logits
        for ours, *shipped in (
            (pympo.load("bard"), names["write"].model),
            (pympo.load("bard-shared"), names["merged"], names["with_lora"]),
        ):
            assert (ours(ids).logits - original).abs().max() > 0.1
            for model in shipped:
                torch.testing.assert_close(model(ids).logits, ours(ids).logits, rtol=0, atol=0.01)
