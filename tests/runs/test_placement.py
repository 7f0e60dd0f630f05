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
    assert "has sites = 3, not 4" in cli.error("train", "--resume", "--sites", 4, "--out", "run")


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
    ],
)
def test_contradictions(cli, tiny_flags, flags, message):
    assert message in cli.error("train", *flags, *tiny_flags)
