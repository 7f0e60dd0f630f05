from pathlib import Path

import pytest

import pympo
from pympo import MPOLinear
from pympo.nn.discovery import linear_layers


def mpo_layers(path):
    layers = linear_layers(pympo.load(path))
    return {name: layer for name, layer in layers.items() if isinstance(layer, MPOLinear)}


def test_only_the_targets_are_mpos_with_the_stated_sites(cli, tiny_flags):
    placement = ["--target", "mlp.*", "--target", "query", "--sites", 3]
    cli("train", "--chi", 2, *placement, *tiny_flags, "--steps", 2, "--out", "run")
    sites = {name.split(".")[-1]: len(layer.cores) for name, layer in mpo_layers("run").items()}
    assert sites == {"query": 3, "up": 3, "down": 3}
    cli("train", "--resume", *placement, "--out", "run")
    assert "--sites: it has 3, not 4" in cli.error(
        "train", "--resume", "--sites", 4, "--out", "run"
    )


def test_a_budget_of_low_rank_layers(cli, tiny_flags):
    flags = ["--budget", 2500, "--low-rank", *tiny_flags, "--steps", 20, "--out", "run"]
    assert 2400 < cli.json("train", *flags)["parameters"] <= 2500
    assert {layer.in_modes[0] for layer in mpo_layers("run").values()} == {1}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--dense", "--sites", 3], "shape a new MPO model"),
        (["--chi", 2, "--sites", 3, "--low-rank"], "choose --sites or --low-rank"),
        (["--chi", 2, "--target", "nothing"], "matches no linear layer"),
        (["--network", "shared", "--modes", "up=8,8:4,4"], "shape a new MPO model"),
        (["--chi", 2, "--modes", "up=8,8:4,4", "--low-rank"], "choose --modes or --low-rank"),
        (["--chi", 2, "--modes", "embedding=5,5:4,4"], "matches no layer that is to become an MPO"),
        (["--chi", 2, "--modes", "up=8,8:4,4", "--target", "down"], "like 'blocks.0.mlp.down'"),
        (["--budget", 2000, "--modes", "up=8,4:4,4"], "blocks.0.mlp.up is 64 × 16"),
    ],
)
def test_contradictions(cli, tiny_flags, flags, message):
    assert message in cli.error("train", *flags, *tiny_flags)
    assert not Path("runs").exists()


MODES = ["--modes", "mlp.up=2,4,8:4,2,2", "--modes", "query=3,6:2,9"]  # the second is padded


@pytest.mark.parametrize(
    "size", [["--chi", 2], ["--budget", 1500], ["--chi", 2, "--recipe", "paper"]]
)
def test_stated_modes_train_resume_and_export(cli, tiny_flags, size):
    cli("train", *size, *MODES, "--sites", 4, *tiny_flags, "--steps", 20, "--out", "run")
    cli("export", "run", "--format", "mpo", "--out", "run.mpo")
    for layers in map(mpo_layers, ("run", "run.mpo")):
        up, query = layers["blocks.0.mlp.up"], layers["blocks.0.attention.query"]
        assert (up.out_modes, up.in_modes) == ((2, 4, 8), (4, 2, 2))
        assert (query.out_modes, query.in_modes) == ((3, 6), (2, 9))
        assert len(layers["head"].cores) == 4
    assert "2·4·8 × 4·2·2" in cli("info", "run").stdout

    resume = ["train", "--resume", "--out", "run"]
    cli(*resume, *MODES[2:], *MODES[:2])
    assert "The run differs in --modes" in cli.error(*resume, *MODES[:2])


def test_the_function_takes_the_modes_as_a_dict(cli, tiny_flags, corpus_file):
    command = cli.json("train", "--chi", 2, *MODES, *tiny_flags, "--steps", 2)
    modes = {"mlp.up": ((2, 4, 8), (4, 2, 2)), "query": ([3, 6], [2, 9])}
    sizes = {"width": 16, "heads": 2, "layers": 1, "context": 16, "device": "cpu"}
    result = pympo.train(2, modes=modes, data=corpus_file, steps=2, out="function", **sizes)
    assert result.score.loss == command["loss"]


def test_a_starting_model_keeps_its_modes(cli, run):
    assert "compress it first" in cli.error("train", "--from", run, *MODES)
    cli("compress", run, "--chi", 2, *MODES, "--out", "small")
    cli("train", "--from", "small", "--steps", 2, "--out", "tuned")
    assert mpo_layers("tuned")["blocks.0.mlp.up"].out_modes == (2, 4, 8)
