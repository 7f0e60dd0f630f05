"""`compress` with stated modes and sites."""

import pytest
import torch
from torch import nn

import pympo
from pympo import InputError

UP = (2, 2, 16), (4, 4, 2)
GOALS = [{"chi": 2}, {"tol": 0.9}, {"budget": 0.3}, {"budget": 0.3, "bits": 8}]


def modes_in(model):
    return {row.name: (row.out_modes, row.in_modes) for row in model.compression_report}


@pytest.fixture
def model():
    layers = {"up": nn.Linear(32, 64), "relu": nn.ReLU(), "down": nn.Linear(64, 32)}
    model = nn.Sequential()
    for name, layer in layers.items():
        model.add_module(name, layer)
    return model


@pytest.fixture
def gpt2():
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 60, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2LMHeadModel(config).eval()


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("goal", GOALS, ids=str)
def test_every_goal_keeps_the_stated_layouts(model, goal, calibrated, monkeypatch):
    monkeypatch.setattr("pympo.api.verdict._RUINOUS_ERROR", 1)  # the weights are random
    monkeypatch.setattr("pympo.tasks.Task.ruin", lambda *_: None)
    batches = [torch.randn(128, 32)] if calibrated else None
    small = pympo.compress(model, modes={"up": UP}, sites=4, calibration=batches, **goal)
    assert (small.up.out_modes, small.up.in_modes) == UP
    assert len(small.down.out_modes) == 4
    if "budget" in goal:
        assert 0.2 * 4192 < small.compression_stages["compressed"]["parameters"] <= 0.3 * 4192


def test_a_budget_finds_the_bond_of_a_weight_that_has_those_modes(model):
    exact = pympo.MPOLinear(32, 64, chi=3, out_modes=UP[0], in_modes=UP[1])
    model.up.weight.data = exact.weight.detach()
    small = pympo.compress(model, budget=0.4, modes={"up": UP}, calibration=[torch.randn(128, 32)])
    up, down = small.compression_report
    assert up.bonds == (3, 3) and up.error < 1e-3
    assert down.kind in ("low-rank", "mpo") and down.parameters > 1000


def test_an_mpo_takes_other_modes_or_says_that_it_did_not(model):
    small = pympo.compress(model, chi=4)
    assert pympo.compress(small, chi=2, modes={"up": UP}).up.out_modes == UP[0]
    with pytest.warns(UserWarning, match=r"up did not get the stated layout \(would not shrink"):
        assert pympo.compress(small, chi=16, modes={"up": UP}).up.out_modes == small.up.out_modes


@pytest.mark.parametrize("goal", [{"chi": 2}, {"budget": 0.2}], ids=str)
@pytest.mark.parametrize("table", ["wte", "lm_head"])
def test_transposed_and_tied_weights_heal_and_open_again(gpt2, goal, table):
    modes, ids = ["c_fc=4,4,4:2,2,4", f"{table}=4,4,4:4,2,2"], torch.randint(60, (16, 8))
    batches = list(ids.split(4))
    small = pympo.compress(gpt2, modes=modes, calibration=batches, heal_steps=2, **goal)
    pympo.save(small, "small")
    opened = pympo.load("small")
    assert opened.transformer.h[0].mlp.c_fc.in_modes == (2, 2, 4)
    assert opened.lm_head.in_modes == (4, 2, 2)
    assert set(opened.lm_head.parameters()) == set(opened.transformer.wte.parameters())
    torch.testing.assert_close(opened(ids).logits, small(ids).logits)


def test_sites_take_an_embedding_only_as_a_target(gpt2):
    assert isinstance(pympo.compress(gpt2, chi=2, sites=3).transformer.wte, nn.Embedding)
    assert len(pympo.compress(gpt2, chi=2, sites=3, targets="wte").lm_head.cores) == 3
    assert (
        len(modes_in(pympo.compress(gpt2, chi=2, modes="wpe=2,2,2:2,2,4"))["transformer.wpe"][0])
        == 3
    )


def test_a_budget_does_not_cut_a_large_table_that_has_modes():
    model = nn.Sequential(nn.Embedding(5000, 8), nn.Linear(8, 8))
    batches = [torch.randint(5000, (4, 64))]
    assert pympo.compress(model, budget=0.3, calibration=batches)[0].form.kind == "banded"
    small = pympo.compress(model, budget=0.3, modes="0=10,20,25:2,2,2", calibration=batches)
    assert modes_in(small)["0"] == ((10, 20, 25), (2, 2, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": "9kB"}, "make no MPOs; give modes with chi, tol or budget"),
        ({"bits": 8}, "make no MPOs"),
        ({"dry_run": True}, "leave out .* modes"),
        ({"chi": 2, "targets": "down"}, "'up' of modes matches no layer that is to become an MPO"),
        ({"chi": 2, "sites": 1}, "from 2 to 8"),
        ({"budget": 120}, "budget"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(InputError, match=message):
        pympo.compress(model, modes={"up": UP}, **options)


def test_modes_for_a_layer_that_has_to_stay_are_refused(model):
    model.up.register_forward_hook(lambda *_: None)
    with pytest.raises(InputError, match=r"up has to stay as it is \(has forward hooks"):
        pympo.compress(model, chi=2, modes={"up": UP})


@pytest.mark.parametrize("goal", [["--chi", 2], ["--budget", 1700]], ids=str)
def test_the_command_heals_and_resumes_only_with_the_same_modes(cli, run, goal):
    plain = ["compress", run, *goal, "--heal-steps", 20, "--out", "small"]
    stated = ["--modes", "mlp.up=2,2,16:4,2,2", "--sites", 3]
    layers = cli.json(*plain, *stated)["layers"]
    assert {len(layer["out_modes"]) for layer in layers if layer["kind"] == "mpo"} == {3}
    assert pympo.load("small").blocks[0].mlp.up.out_modes == (2, 2, 16)
    again = [*plain, "--resume", "--force"]
    assert "differs in --modes" in cli.error(*again, "--sites", 3)
    assert "differs in --sites" in cli.error(*again, *stated[:2])
    assert cli.json(*again, *stated)["layers"][4]["out_modes"] == [2, 2, 16]


@pytest.mark.parametrize("goal", [["--chi", 2], ["--budget", 1500]], ids=str)
def test_an_embedding_with_modes_heals_and_goes_to_julia(cli, run, goal):
    modes = ["--modes", "embedding=5,6:4,4"]
    cli("compress", run, *goal, *modes, "--heal-steps", 20, "--out", "small")
    cli("export", "small", "--format", "mpo", "--out", "small.mpo")
    small, exported = pympo.load("small"), pympo.load("small.mpo")
    assert small.embedding.form.layout.out_modes == (5, 6)
    tokens = torch.arange(16)[None]
    torch.testing.assert_close(exported(tokens), small(tokens), atol=1e-4, rtol=0)
