import numpy as np
import pytest
from torch import nn

from pympo import InputError
from pympo.nn.modes import checked_modes, stated_layouts
from pympo.nn.weights import find_weights
from pympo.tensor.layout import Layout


@pytest.fixture
def weights():
    model = nn.ModuleDict({"table": nn.Embedding(30, 8), "head": nn.Linear(8, 30)})
    model["mlp"] = nn.ModuleDict({"up": nn.Linear(8, 32), "down": nn.Linear(32, 8)})
    model.head.weight = model.table.weight
    return find_weights(model)


def layouts(weights, modes, sites=None):
    return {w.name: layout for w, layout in stated_layouts(weights, modes, sites).items()}


@pytest.mark.parametrize(
    "modes",
    [
        {"up": ((4, 8), (2, 4)), "down": [np.array([2, 4]), [4, 8]]},
        ["up=4,8:2,4", "down=2,4:4,8"],
        ("down = 2, 4 : 4, 8", "up=04,8:2,4", "up=4,8:2,4"),
    ],
)
def test_every_way_to_write_the_same_modes_is_stored_alike(modes):
    assert checked_modes(modes) == ("down=2,4:4,8", "up=4,8:2,4")


def test_modes_come_before_sites_and_may_pad(weights):
    assert layouts(weights, "head=4,8:2,4") == {"table": Layout(30, 8, (4, 8), (2, 4))}
    found = layouts(weights, ["mlp.u*=2,16:8,1", "up=2,16:8,1"], sites=3)
    assert found["mlp.up"] == Layout(32, 8, (2, 16), (8, 1))
    assert found["mlp.down"] == Layout(8, 32, (2, 2, 2), (4, 4, 2))


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        *((text, "such as 'mlp.up=") for text in ("", "up", "4,8:2,4", "up=4,8", "up=4x8:2x4", 3)),
        *((text, "such as 'mlp.up=") for text in ("up=4,-8:2,4", "up=4,,8:2,4", [(4, 8), (2, 4)])),
        *(({"up": sides}, "maps a pattern") for sides in ((4, 8), None, [(4.0, 8), (2, 4)])),
        ({"up": ("48", "24")}, "maps a pattern"),
        ("up=4,8:8", "2 out modes and 1 in modes"),
        ("up=32:8", "give 2 to 12 modes"),
        ("up=0,8:2,4", "from 1 up"),
        ("upp=4,8:2,4", "'upp' of modes matches no layer .* 'mlp.up'"),
        ("up=4,4:2,4", r"gives 16 × 8, but mlp.up is 32 × 8 \(out × in\); choose modes"),
        ("up=8,8:2,4", "gives 64 × 8, but mlp.up is 32 × 8"),
        ("up=2,4:4,8", "exchange the two sides"),
        ("mlp.*=4,8:2,4", "mlp.down is 8 × 32 .* narrower pattern"),
        (["up=4,8:2,4", "up=8,4:2,4"], "do not overlap"),
        (["table=5,6:2,4", "head=6,5:2,4"], "gives table and head both"),
    ],
)
def test_bad_modes(weights, modes, message):
    with pytest.raises(InputError, match=message):
        stated_layouts(weights, modes)


@pytest.mark.parametrize("sites", [0, 1, 9, 2.0, True, "3"])
def test_bad_sites(weights, sites):
    with pytest.raises(InputError, match="from 2 to 8"):
        stated_layouts(weights, None, sites)
