"""The commands, on a PicoGPT with a network."""

import json
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.tensor.networks.description import NETWORKS
from pympo.training.trainer import Trainer

BUDGET = 4_000


@pytest.fixture
def flags(corpus_file):
    return ["--data", corpus_file, "--heads=2", "--layers=3", "--context=16", "--device=cpu"]


@pytest.mark.parametrize("name", NETWORKS)
def test_it_spends_its_budget_learns_and_resumes_to_the_bit(cli, flags, monkeypatch, name):
    command = ["train", "--network", name, "--budget", BUDGET, *flags, "--steps", 30]
    command += ["--lr", 0.02, "--save-every", 10]
    result, step = cli.json(*command), Trainer.step
    assert 0.85 * BUDGET < result["parameters"] <= BUDGET
    assert result["loss"] < 2.2  # guessing gives 3.3

    def cut_short(trainer, passes):
        if trainer.steps_done == 15:
            raise OSError("The power failed.")
        return step(trainer, passes)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", cut_short)
        cli.error(*command, "--out", "broken")
    cli(*command, "--out", "broken", "--resume")
    unbroken = Path("runs", f"{name}{BUDGET}", "checkpoint.safetensors")
    assert Path("broken", unbroken.name).read_bytes() == unbroken.read_bytes()


def test_info_shows_the_shape_and_export_contracts_it(cli, flags):
    cli("train", "--network", "chain", "--chi", 3, "--width", 8, *flags, "--steps", 2, "--out", "a")
    assert "block 3 × role 12 × m 3" in cli("info", "a").stdout
    (network,) = cli.json("info", "a")["networks"]
    assert network["nodes"]["basis"] == {"m": 3, "row": 8, "column": 8}
    assert len(network["layers"]) == 18

    cli("export", "a", "--format", "picogpt", "--out", "a.bin")
    tokens = torch.randint(9, (2, 16))
    assert_close(pympo.load("a.bin").float()(tokens), pympo.load("a")(tokens))
    cli("export", "a", "--format", "mpo", "--out", "a.mpo")
    assert_close(pympo.load("a.mpo").state_dict(), pympo.load("a").state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("size", [["--chi", 5], ["--budget", BUDGET]])
def test_it_is_fitted_to_a_dense_run_and_taught_by_it(cli, flags, size):
    cli("train", "--dense", "--width", 12, *flags, "--steps", 30, "--lr", 0.02, "--out", "dense")
    command = ["train", "--network", "chain", *size, *flags, "--steps", 2, "--lr", 1e-4]
    fitted = cli.json(*command, "--from", "dense", "--teacher", "dense", "--out", "fitted")
    drawn = cli.json(*command, "--width", 12, "--out", "drawn")
    assert fitted["parameters"] == drawn["parameters"] <= BUDGET
    assert fitted["loss"] < drawn["loss"] - 0.5
    cli(*command, "--from", "dense", "--out", "fitted", "--resume")

    further = cli.json("train", "--from", "fitted", "--steps", 2, "--out", "further")
    assert further["parameters"] == fitted["parameters"]


def test_a_sweep_gives_networks_the_size_of_the_mpo_model(cli, flags):
    grid = ["--chi", 3, "--network", "shared,repeated", "--width", 16, *flags, "--steps", 2]
    mpo, *networks = runs = cli.json("sweep", *grid, "--out", "sweep")["runs"]
    assert [run["name"].split("-")[1] for run in runs] == ["mpo3", "shared3", "repeated3"]
    assert all(0.9 < run["parameters"] / mpo["parameters"] <= 1 for run in networks)
    assert cli.json("sweep", *grid, "--out", "sweep")["runs"] == runs

    own = ["--network", "tree", "--chi", 2, "--width", 8, *flags, "--steps", 2]
    cli("train", *own, "--out", "sweep/own")
    cli("report", "sweep")
    tables = Path("sweep/report/tables.md").read_text("utf-8")
    for label in ("shared network, size of χ = 3", "repeated network, size of", "| tree network |"):
        assert label in tables


def test_a_network_of_the_users_own_is_kept_with_the_run(corpus_file):
    nodes = {"matrix": "row column", "gain": "block row"}
    network = pympo.Network(nodes, stack="block", gains="gain", name="scaled")
    options = {"data": corpus_file, "width": 8, "context": 8, "steps": 2, "out": "own"}
    first = pympo.train(network=network, **options)
    assert json.loads(Path("own/run.json").read_text())["network"]["nodes"] == nodes
    assert pympo.train(network=network, resume=True, **options).score == first.score
    with pytest.raises(pympo.InputError, match="does not have this network"):
        pympo.train(network="shared", resume=True, **options)


@pytest.mark.parametrize(
    ("wrong", "remedy"),
    [
        ("--network chain", "give --chi"),
        ("--network shared --chi 4", "leave --chi out"),
        ("--network shared --budget 50", "raise --budget"),
        ("--network shared --dense", "Choose one"),
        ("--network shared --low-rank", "leave them out"),
        ("--network shared --layers 1", "two or more"),
    ],
)
def test_a_wrong_request_leaves_no_folder(cli, flags, wrong, remedy):
    assert remedy in cli.error("train", *flags, *wrong.split(), "--out", "run")
    assert not Path("run").exists()


@pytest.mark.parametrize("name", ["shared", "chain"])
def test_compressing_and_healing_the_rest_leaves_the_network_its_size(cli, flags, name):
    cli("train", "--network", name, "--budget", BUDGET, *flags, "--steps", 2, "--out", "run")
    stages = pympo.compress(
        "run", budget=0.97, heal_steps=2, calibration_tokens=64
    ).compression_stages
    assert stages["healed"]["parameters"] == stages["compressed"]["parameters"]
    command = ["compress", "run", "--chi", 2, "--heal-steps", 2]
    stages = cli.json(*command, "--out", "small")["stages"]
    assert stages["healed"]["parameters"] == stages["compressed"]["parameters"]
    assert cli.json("info", "small")["networks"] == cli.json("info", "run")["networks"]
    cli(*command, "--out", "small", "--resume", "--force")
    assert "leave --dense out" in cli.error("train", "--from", "run", "--dense")
