"""`compress` with a size or bits, and how healing and training go with them."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo

QUICK = ["--calibration-tokens", 1_024]


@pytest.fixture
def model(save_untrained):
    return save_untrained("dense", width=128)


def integers(model):
    return {name: t for name, t in model.state_dict().items() if not t.is_floating_point()}


def test_a_size_bounds_the_file_and_healing_leaves_its_integers(cli, model):
    report = cli.json("compress", model, "--size", "140kB", *QUICK, "--heal-steps", 8, "--out", "a")
    assert 70_000 < report["bytes"] < Path("a").stat().st_size <= 140_000
    assert report["loss"] == pympo.evaluate("a").loss
    small = pympo.compress(model, size="140kB", calibration_tokens=1_024)
    assert integers(small)
    assert_close(integers(pympo.load("a")), integers(small), rtol=0, atol=0)
    healed = pympo.heal(small, model, steps=8, data="corpus.txt")
    assert_close(pympo.load("a").state_dict(), healed.state_dict(), rtol=0, atol=0)
    assert not healed.head.bias.equal(small.head.bias)


def test_a_file_over_its_size_is_an_error(cli, model, monkeypatch):
    monkeypatch.setattr("pympo.api.compressed_file.weights_bytes", lambda _: 300_001)
    assert "over the 300 kB" in cli.error(
        "compress", model, "--size", "300kB", *QUICK, "--out", "a"
    )


def test_a_budget_is_healed_in_floats_and_then_rounded(cli, model):
    flags = ["--budget", 0.6, "--bits", 8, "--heal-steps", 8, *QUICK]
    stages = cli.json("compress", model, *flags, "--out", "small")["stages"]
    assert list(stages) == ["before", "compressed", "healed", "rounded"]
    _, compressed, healed, rounded = stages.values()
    assert rounded["bytes"] < healed["bytes"] / 3
    assert rounded["loss"] == pympo.evaluate("small").loss
    assert abs(rounded["loss"] - healed["loss"]) < (compressed["loss"] - healed["loss"]) / 10


def test_a_rounded_model_trains_on_in_floats(cli, model):
    report = cli.json("compress", model, "--budget", 0.6, "--bits", 8, *QUICK, "--out", "small")
    tuned = cli.json("train", "--from", "small", "--steps", 8, "--out", "tuned")
    assert tuned["loss"] < report["loss"] and tuned["parameters"] == report["parameters"]
    assert not any(t.dtype == torch.uint8 for t in pympo.load("tuned").blocks.state_dict().values())


def test_bits_alone_round_without_factorising(cli, model):
    lines = cli("compress", model, "--bits", 4, *QUICK, "--out", "small").stdout.splitlines()
    assert "kB   validation loss" in lines[-2]
    assert 1 / 8 < Path("small").stat().st_size / Path(model).stat().st_size < 1 / 5


def test_a_dry_run_writes_nothing(cli, model):
    before = set(Path().iterdir())
    rows = cli.json("compress", model, "--dry-run", "--size", "151kB", *QUICK)["estimates"]
    in_python = pympo.compress(model, dry_run=True, size="151kB", calibration_tokens=1_024, out="a")
    assert rows == [vars(row) for row in in_python]
    assert 151_000 in [row["size"] for row in rows]
    assert "plain int8" in cli("compress", model, "--dry-run", *QUICK).stdout
    assert set(Path().iterdir()) == before
    assert "--out" in cli.error("compress", model, "--size", "151kB")
