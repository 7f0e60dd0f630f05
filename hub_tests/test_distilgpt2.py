"""A real model by its hub name. `pytest hub_tests` downloads 350 MB the first time."""

import json
from pydoc_data.topics import topics

import torch
from click.testing import CliRunner
from transformers import AutoTokenizer, GPT2LMHeadModel

import pympo
from pympo.cli import main

NAME, SIZE, BUDGET = "distilbert/distilgpt2", 81_912_576, 70_000_000


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_compress_heal_save_load_and_generate(tmp_path):
    text, out = tmp_path / "text.txt", tmp_path / "small"
    text.write_text(" ".join(topics["objects"].split())[:2_000], encoding="utf-8")
    command = ["compress", NAME, "--budget", BUDGET, "--data", text, "--heal-steps", 1]
    command += ["--target", "wte", "--target", "h.5.attn.c_proj", "--calibration-tokens", 256]
    result = run(*command, "--out", out, "--json")
    stages = json.loads(result.stdout)["stages"]
    before, compressed, healed = (stages[name] for name in ("before", "compressed", "healed"))
    assert before["parameters"] == SIZE
    assert 0.99 * BUDGET < healed["parameters"] <= BUDGET
    # So little is lost here that one step may do harm. Then it is discarded, and that is said.
    assert "On held-out batches, healing took the loss" in result.stderr
    assert (healed["loss"] == compressed["loss"]) == ("kept as it was" in result.stderr)
    assert max(compressed["loss"], healed["loss"]) < before["loss"] + 0.5

    small = pympo.load(out)
    assert isinstance(small, GPT2LMHeadModel)
    assert sum(p.numel() for p in small.parameters()) == healed["parameters"]  # so it is still tied
    assert abs(pympo.evaluate(out, text).loss - healed["loss"]) < 1e-4

    prompt, tokenizer = "The President of the United", AutoTokenizer.from_pretrained(out)
    written = run("generate", out, "--prompt", prompt, "--tokens", 4, "--temperature", 0).stdout
    assert written.startswith(f"{prompt} States")
    ids = tokenizer(prompt, return_tensors="pt").input_ids
    with torch.no_grad():
        compact, dense = small(ids).logits, pympo.decompress(small)(ids).logits
    torch.testing.assert_close(compact, dense, rtol=0, atol=0.01)
