"""Adding and merging adapters, on plain modules."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo import InputError, Network
from pympo.nn.adapters import describe_adapter
from pympo.nn.discovery import count_parameters
from pympo.nn.formats.adapted import adapted_in
from pympo.nn.formats.network_slice import NetworkSlice, Place, Stack
from pympo.nn.weights import find_weights, replace
from pympo.tensor.networks.wiring import Wiring, rms
from pympo.training.monitor import trainable_entropies
from tests.format_examples import EXAMPLES

LORA = Network({"B": "row r", "A": "r column"}, name="lora")
RING = Network({"a": "o1 i1 x y", "b": "o2 i2 y z", "c": "o3 i3 z x"}, "o1 o2 o3", "i1 i2 i3")
KINDS = {"mpo": "mpo", "shared": "shared", "lora": LORA, "ring": RING}


def blocks(width=24, hidden=53):
    def block():
        return nn.Sequential(nn.Linear(width, hidden), nn.Tanh(), nn.Linear(hidden, width))

    model = nn.Sequential()
    model.add_module("blocks", nn.Sequential(block(), block()))
    model.add_module("head", nn.Linear(width, 13))
    return model


def trainable(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def trained(model):
    for parameter in trainable(model):
        nn.init.normal_(parameter, std=0.2)
    return model


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture
def x():
    return torch.randn(7, 24)


BASES = ["network", *sorted(EXAMPLES.keys() - {"adapted"})]
PAIRS = [(base, kind) for base in BASES for kind in ("mpo", "shared")]  # an update's two formats
PAIRS += [("dense", kind) for kind in KINDS] + [("low rank", "lora")]


@pytest.mark.parametrize(("base", "kind"), PAIRS, indirect=["kind"])
def test_it_starts_as_the_model_learns_alone_and_merges(base, kind, x, recwarn):
    model = blocks(hidden=54)
    if base == "network":
        model = pympo.to_network(model, "chain", chi=2)
    elif base != "dense":
        replace(model, {w: EXAMPLES[base](*w.shape) for w in find_weights(model)})
    size = count_parameters(model)
    before = torch.no_grad()(model)(x)
    assert pympo.add_adapter(model, kind, 2) is model
    assert_close(torch.no_grad()(model)(x), before, atol=0, rtol=0)
    own = sum(parameter.numel() for parameter in trainable(model))
    assert own == describe_adapter(model)["parameters"] == count_parameters(model) - size
    assert len(adapted_in(model)) == 4

    frozen = {n: t.clone() for n, t in model.state_dict().items() if ".update." not in n}
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.01), []
    for _ in range(4):
        optimiser.zero_grad()
        losses.append(model(x).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]
    assert all(parameter.grad.any() for parameter in trainable(model))
    assert all(torch.equal(model.state_dict()[name], t) for name, t in frozen.items())

    tuned = trained(model)(x)
    restored = pympo.load_state_dict(blocks(hidden=54), model.state_dict())
    assert count_parameters(restored) == size + own
    assert_close(restored(x), tuned)
    assert_close(pympo.merge_adapter(model)(x), tuned, atol=2e-4, rtol=1e-4)
    assert not adapted_in(model)
    assert all(parameter.requires_grad for parameter in model.parameters())
    grew = any(w.form is None for w in find_weights(model)[:4]) and base != "dense"
    assert grew == any("compressed weights dense" in str(each.message) for each in recwarn)


def test_the_shared_train_has_two_ends_and_a_core_for_each_tile():
    model = pympo.add_adapter(blocks(hidden=72), "shared", chi=4)
    assert [tuple(p.shape) for p in trainable(model)] == [(24, 4), (2, 6, 4, 4), (4, 24)]
    assert [bool(p.any()) for p in trainable(model)] == [True, False, True]


@pytest.mark.parametrize(
    ("goal", "kind", "expected"),
    [({"chi": 3}, "mpo", "mpo"), ({"budget": 0.3, "method": "svd"}, "shared", "low-rank")],
)
def test_merging_keeps_a_matching_format_and_adds_the_bonds(goal, kind, expected):
    model = blocks(64, 128)
    for layer in (layer for block in model.blocks for layer in block[::2]):
        layer.weight.data = (
            torch.randn(layer.out_features, 3) @ torch.randn(3, layer.in_features) / 20
        )
    model, x = pympo.compress(model, **goal, targets="blocks.*"), torch.randn(5, 64)
    before = find_weights(model)[0].bonds
    tuned = trained(pympo.add_adapter(model, kind, 2))(x)
    weight = find_weights(pympo.merge_adapter(model))[0]
    assert (weight.kind, weight.bonds) == (expected, tuple(bond + 2 for bond in before))
    assert_close(model(x), tuned, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("shape", [(12, 12), (30, 12), (12, 31), (25, 35), (5, 7)])
@pytest.mark.parametrize(
    "network",
    [
        Network({"u": "row a", "g": "block role a b", "v": "b column"}, stack="block role"),
        Network({"u": "row r", "g": "block role r", "v": "r column"}, stack="block role"),
        Network({"u": "block role row r", "v": "r column"}, stack="block role"),
        Network({"u": "block row r", "v": "role r column"}, stack="block role"),
        Network({"p": "o1 x", "q": "o2 x r", "v": "r column"}, "o1 o2", stack="block role"),
        Network({"u": "row", "v": "column"}, stack="block role"),
    ],
)
def test_factors_multiply_to_the_matrix(network, shape):
    wiring = Wiring.of(network, (2, 10, 12, 12), 2 if network.has_chi else None)
    stack = Stack(wiring, wiring.draw())
    part = NetworkSlice(stack, Place(1, 1, *shape), torch.tensor(0.5).double())
    assert_close(torch.mm(*part.factors()), part.matrix())


def test_the_update_follows_the_size_of_the_weights(kind):
    changes = []
    for factor in (1, 50):
        torch.manual_seed(0)
        model = blocks()
        model.blocks[0][0].weight.data *= factor
        before = model.blocks[0][0].weight.detach().clone()
        after = trained(pympo.add_adapter(model, kind, 2)).blocks[0][0].weight.detach()
        changes.append(rms(after - before) / rms(before))
    assert changes[0] == pytest.approx(changes[1], rel=1e-3)
    assert changes[0] > 0.01


def test_a_half_precision_model_gets_a_float32_update(kind, x):
    model = pympo.add_adapter(blocks().bfloat16(), kind, 2)
    assert {parameter.dtype for parameter in trainable(model)} == {torch.float32}
    model(x.bfloat16()).sum().backward()
    assert any(parameter.grad.any() for parameter in trainable(model))
    assert {p.dtype for p in pympo.merge_adapter(model).parameters()} == {torch.bfloat16}


def test_targets_modes_and_sites():
    modes = {"0.0": ((6, 9), (4, 6))}
    model = pympo.add_adapter(blocks(), targets=["0.0", "head"], modes=modes, sites=3)
    layouts = [form.update.layout for form in adapted_in(model).values()]
    assert [(layout.out_features, layout.sites) for layout in layouts] == [(53, 2), (13, 3)]
    assert layouts[0].out_modes == (6, 9)


def test_a_module_that_reads_its_layers_weight_sees_the_update():
    model, x = nn.TransformerEncoderLayer(16, 2, 32, dropout=0.0), torch.randn(5, 2, 16)
    before = model(x)
    tuned = trained(pympo.add_adapter(model, targets="out_proj"))(x)
    assert not torch.allclose(tuned, before)
    assert_close(pympo.merge_adapter(model)(x), tuned)


def test_a_tied_head_is_left_out_unless_it_is_named():
    model = nn.ModuleDict({"a": nn.Embedding(9, 8), "b": nn.Linear(8, 8), "c": nn.Linear(8, 9)})
    model.c.weight = model.a.weight
    with pytest.raises(InputError, match=r"cannot take an adapter.*embedding"):
        pympo.add_adapter(model, targets="c")
    assert list(adapted_in(pympo.add_adapter(model))) == ["b.form"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "lora"}, "mpo, shared or a pympo.Network"),
        ({"chi": 0}, "from 1 up"),
        ({"kind": LORA}, "give chi"),
        ({"targets": "nothing"}, "matches no linear layer"),
        ({"kind": "shared", "targets": "head"}, "repeat in two or more"),
        ({"kind": "shared", "sites": 3}, "choose the adapter mpo"),
    ],
)
def test_bad_arguments_change_nothing(arguments, message):
    model = blocks()
    with pytest.raises(InputError, match=message):
        pympo.add_adapter(model, **arguments)
    assert not adapted_in(model)
    assert all(parameter.requires_grad for parameter in model.parameters())


def test_one_adapter_at_a_time():
    model = blocks()
    with pytest.raises(InputError, match="no adapter to merge"):
        pympo.merge_adapter(model)
    with pytest.raises(InputError, match="already has an adapter"):
        pympo.add_adapter(pympo.add_adapter(model))


def test_compress_merges_a_copy(kind, x):
    model = trained(pympo.add_adapter(blocks(), kind, 2))
    expected = pympo.compress(pympo.merge_adapter(copy.deepcopy(model)), chi=3)
    assert_close(pympo.compress(model, chi=3)(x), expected(x))
    assert adapted_in(model)


def test_the_entropies_of_the_shared_train_are_those_of_its_unfoldings():
    model = trained(pympo.add_adapter(blocks(), "shared", 3))
    tiles = model.blocks[0][0].form.update.stack.tiles().detach().double()
    expected = {}
    for bond, axis in ((1, 2), (2, 3)):
        shares = torch.linalg.svdvals(tiles.movedim(axis, 0).flatten(1)).square()
        expected[f"entropy/blocks.0.0/bond {bond}"] = float(
            torch.special.entr(shares / shares.sum()).sum()
        )
    assert trainable_entropies(model) == pytest.approx(expected, abs=1e-4)


def test_heal_trains_only_the_adapter_of_a_compressed_model():
    teacher, batches = blocks(), torch.randn(40, 16, 24).unbind()
    student = pympo.compress(teacher, chi=3)
    healed = pympo.heal(pympo.add_adapter(student), teacher, batches, steps=30)
    errors = [(model(batches[0]) - teacher(batches[0])).norm() for model in (healed, student)]
    assert errors[0] < errors[1]
    for name, tensor in student.state_dict().items():
        assert torch.equal(healed.state_dict()[name], tensor) != (".update." in name)


def test_a_later_stage_of_a_pipeline_is_no_block():
    pipeline = pympo.add_adapter(nn.Sequential(blocks(), nn.Linear(13, 5)))
    assert all(name.startswith("0.blocks.") for name in adapted_in(pipeline))
    assert len(adapted_in(pympo.add_adapter(nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))))) == 2


def test_the_large_scale_of_a_long_chain_does_not_overflow_float16(x):
    model = blocks().half()
    before = model(x.half())
    pympo.add_adapter(model, chi=1, sites=8)
    assert all(form.update_scale > 65_504 for form in adapted_in(model).values())
    assert torch.equal(model(x.half()), before)
