"""Sharing and obstacles, and PicoGPT with every kind of weight."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import pympo
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import Bands, Dense, GaugeFixedMPO, LowRank, PlainCores
from pympo.nn.weights import find_weights, replace
from pympo.training.objectives import NextToken
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer


def test_layers_that_share_one_core_keep_their_own_weights():
    model = nn.Sequential(*(pympo.MPOLinear(16, 16, chi=2) for _ in range(2)))
    model[1].cores[0] = model[0].cores[0]
    x = torch.randn(3, 16)
    assert [w.skip_reason for w in find_weights(model)] == [
        f"shares some cores with {n}" for n in "10"
    ]
    dense = pympo.decompress(model)
    assert_close(dense(x), model(x))
    loaded = pympo.load_state_dict(dense, model.state_dict())
    assert loaded[1].cores[0] is loaded[0].cores[0]
    assert_close(loaded(x), model(x))


class Scaled(nn.Embedding):
    def forward(self, ids):
        return 2 * super().forward(ids)


def hooked():
    layer = nn.Linear(4, 4)
    layer.register_forward_hook(lambda *_: None)
    return layer


def lent():
    model = nn.Sequential(nn.Linear(4, 4), nn.Module())
    model[1].borrowed = model[0].weight
    return model


OBSTACLES = [
    (lambda: Scaled(4, 4), "not a plain embedding"),
    (lambda: nn.Embedding(4, 4, max_norm=1), "has max_norm"),
    (lambda: nn.Embedding(4, 4, sparse=True), "has sparse"),
    (lambda: parametrizations.weight_norm(nn.Linear(4, 4)), "not a plain linear layer"),
    (lambda: prune.identity(nn.Linear(4, 4), "weight"), "not a plain linear layer"),
    (hooked, "has forward hooks"),
    (lent, "tied to 1"),
]


@pytest.mark.parametrize(("make", "skip_reason"), OBSTACLES)
def test_obstacles(make, skip_reason):
    assert [weight.skip_reason for weight in find_weights(make())] == [skip_reason]


def tied(padding_idx=None):
    model = nn.Sequential(nn.Embedding(9, 8, padding_idx), nn.Linear(8, 9))
    model[1].weight = model[0].weight
    return model


def test_an_untied_state_unties_the_model():
    source = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 9))
    loaded = pympo.load_state_dict(tied(), source.state_dict())
    assert_close(loaded.state_dict(), source.state_dict())


def test_a_state_that_does_not_fit_leaves_the_model_whole():
    model, state = tied(), nn.Sequential(nn.Embedding(9, 8), pympo.MPOLinear(8, 9, 2)).state_dict()
    with pytest.raises(pympo.InputError, match="do not fit"):
        pympo.load_state_dict(model, state | {"unknown": torch.zeros(1)})
    assert model[1].weight is model[0].weight


@pytest.mark.parametrize("as_cores", [False, True])
def test_padding_survives_compressing_and_decompressing(as_cores):
    model, ids = tied(padding_idx=2), torch.arange(9)
    form = LowRank.from_factors(torch.randn(9, 2), torch.randn(2, 8))
    replace(model, {find_weights(model)[0]: PlainCores(form.cores()) if as_cores else form})
    model[0](torch.tensor([2])).sum().backward()
    assert not any(parameter.grad.any() for parameter in model[0].parameters())
    dense = pympo.decompress(model)
    assert dense[0].padding_idx == 2
    assert_close(dense(ids), model(ids))


@pytest.fixture
def mixed():
    """A PicoGPT with a banded table tied to its head, and a layer of each other kind."""
    torch.manual_seed(0)
    config = pympo.GPTConfig(vocab_size=9, width=16, heads=2, layers=1, context=8)
    model = pympo.PicoGPT(config, "abcdefghi", chi=3).eval()
    model.head = nn.Linear(16, 9)
    model.head.weight = model.embedding.weight
    table, query, key, *_ = find_weights(model)
    rare = LowRank.from_factors(torch.randn(6, 2), torch.randn(2, 16))
    changes = {
        table: Bands(torch.randperm(9).split([3, 6]), [Dense(torch.randn(3, 16)), rare]),
        query: GaugeFixedMPO.from_cores(query.cores, query.shape),
        key: LowRank.from_factors(torch.randn(16, 3) / 4, torch.randn(3, 16) / 4),
    }
    return replace(model, changes)


IDS = torch.tensor([[0, 8, 3, 5]])


@pytest.mark.parametrize("dense", [False, True])
def test_picogpt_generates_saves_and_loads_tied(mixed, dense, tmp_path):
    plain = pympo.decompress(mixed)
    model = plain if dense else mixed
    pympo.save(model, tmp_path / "model.safetensors")
    loaded = pympo.load(tmp_path / "model.safetensors")
    assert torch.equal(loaded(IDS), model(IDS))
    assert find_weights(loaded)[0].names == ["embedding", "head"]
    assert count_parameters(loaded) == count_parameters(model)
    assert pympo.generate(loaded, "ab", 12, seed=0) == pympo.generate(plain, "ab", 12, seed=0)


@pytest.mark.parametrize("format", ["picogpt", "mpo", "npz"])
def test_picogpt_exports(mixed, format, tmp_path):
    path = tmp_path / f"model.{format}"
    pympo.export(mixed, path, format=format)
    if format == "npz":
        assert_close(torch.from_numpy(np.load(path)["head.weight"]), mixed.head.weight)
    else:
        assert_close(pympo.load(path)(IDS).float(), mixed(IDS), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("saving", [None, 100])
def test_picogpt_trains_with_or_without_a_budget(mixed, saving):
    size, passes = count_parameters(mixed), [(IDS, IDS.flip(1))]
    recipe = Recipe(steps=10, warmup=0, budget=size - saving if saving else 0)
    trainer, losses = Trainer(mixed, recipe, NextToken()), []
    for _ in range(recipe.steps):
        if trainer.bonds_are_due:
            trainer.adapt_bonds(passes)
        losses.append(trainer.step(passes).loss)
    assert losses[-1] < losses[0]
    assert count_parameters(mixed) <= size - (saving or 0)
    assert find_weights(mixed)[0].names == ["embedding", "head"]
