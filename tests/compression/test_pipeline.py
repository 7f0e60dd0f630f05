from copy import deepcopy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import pympo
from pympo import InputError, MPOLinear, compress, decompress
from pympo.compression import calibration
from pympo.compression.methods import mpo
from pympo.nn.discovery import count_parameters


def mlp():
    return nn.Sequential(nn.Linear(36, 64), nn.ReLU(inplace=True), nn.Linear(64, 36, bias=False))


def correlated(rows):
    mixing = torch.randn(36, 36, generator=torch.Generator().manual_seed(1))
    return 1 + torch.randn(rows, 36) * 0.7 ** torch.arange(36) @ mixing


def error(model, original, x):
    return ((model(x) - original(x)).norm() / original(x).norm()).item()


def kinds(model):
    return [layer.kind for layer in model.compression_report]


def test_the_original_is_left_alone_unless_asked():
    model = mlp().train()
    before = deepcopy(model.state_dict())
    small = compress(model, budget=0.5, calibration=[correlated(50)])
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(module.training for module in small.modules())
    assert all(parameter.grad is None for parameter in small.parameters())
    assert compress(model, chi=2, inplace=True) is model
    assert isinstance(model[0], MPOLinear)


def test_calibration_fits_the_outputs():
    model, x = mlp(), correlated(500)
    fitted = compress(model, chi=8, calibration=correlated(2_000).split(500))
    assert error(fitted, model, x) < 0.5 * error(compress(model, chi=8, method="svd"), model, x)
    assert all(layer.output_error < layer.error for layer in fitted.compression_report)


def test_the_bias_takes_the_mean_error():
    layer, x = nn.Linear(36, 64), correlated(100)
    small = compress(layer, chi=2, calibration=x.split(30))
    assert_close(small(x).mean(0), layer(x).mean(0), rtol=0, atol=1e-5)


@pytest.mark.parametrize("x", [torch.ones(1, 36), torch.zeros(9, 36), torch.eye(3, 36)])
@pytest.mark.parametrize("size", [{"chi": 8}, {"budget": 0.5}])
def test_little_or_singular_data_does_no_damage(x, size):
    small = compress(mlp(), calibration=x, **size)
    assert all(layer.error < 1.05 for layer in small.compression_report)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_dtype_and_frozen_state_are_kept(dtype):
    model = mlp().to(dtype).requires_grad_(False)
    small = compress(model, budget=0.5, calibration=[correlated(99).to(dtype)])
    assert {(p.dtype, p.requires_grad) for p in small.parameters()} == {(dtype, False)}


def test_tol_bounds_the_error_of_the_weights():
    report = compress(mlp(), tol=0.8).compression_report
    assert all(layer.kind == "mpo" and 0.7 < layer.error <= 0.8 for layer in report)


def test_a_layer_that_would_not_shrink_stays_dense():
    small = compress(mlp(), chi=999)
    assert [layer.note for layer in small.compression_report] == ["would not shrink"] * 2
    assert type(small[0]) is nn.Linear


def test_patterns():
    model = nn.ModuleDict({"a": mlp(), "b": mlp()})
    for targets, names in (("0", ["a.0", "b.0"]), (["b.*", "a.2"], ["a.2", "b.0", "b.2"])):
        assert [r.name for r in compress(model, 2, targets=targets).compression_report] == names
    with pytest.raises(InputError, match="'c' matches no"):
        compress(model, 2, targets=["0", "c"])


def test_shared_layers_and_weights_stay_shared():
    def build():
        first, second = nn.Linear(36, 36), nn.Linear(36, 36)
        second.weight = first.weight
        return nn.Sequential(first, second, first)

    x = correlated(50)
    small = compress(build(), budget=500, calibration=[x])
    for model in (small, pympo.load_state_dict(build(), small.state_dict())):
        assert model[0] is model[2]
        assert model[0].form is model[1].form
        assert count_parameters(model) <= 500
        dense = decompress(model)
        assert dense[0].weight is dense[1].weight
        assert_close(dense(x), small(x))


def test_layers_that_cannot_be_swapped_are_left_and_explained():
    class Doubling(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    normed = nn.utils.parametrizations.weight_norm(nn.Linear(36, 36))
    model = nn.Sequential(nn.Embedding(64, 36), Doubling(36, 36), normed, nn.Linear(36, 64))
    model[3].weight = model[0].weight
    small = compress(model, chi=2)
    assert [r.note for r in small.compression_report] == [
        *["not a plain linear layer"] * 2,
        "tied to 0",
    ]
    assert small[3].weight is small[0].weight


def test_multihead_attention():
    model = nn.TransformerEncoderLayer(36, 2, 64, dropout=0, batch_first=True).eval()
    x = correlated(400).view(20, 20, 36)
    small = compress(model, budget=0.7, calibration=[{"src": x}])
    assert isinstance(small.self_attn.out_proj, MPOLinear)
    assert small.compression_report[0].output_error is not None
    with torch.no_grad():
        assert_close(small(x), decompress(small)(x), rtol=0, atol=1e-4)
        assert error(small, model, x) < 0.2


def test_a_budget_finds_each_layers_structure():
    model = nn.Sequential(*(nn.Linear(36, 36, bias=False) for _ in range(3)))
    model[0].weight.data = torch.kron(torch.randn(6, 6), torch.randn(6, 6))
    model[1].weight.data = torch.randn(36, 2) @ torch.randn(2, 36)
    small = compress(model, budget=72 + 144 + 36 * 36)
    assert kinds(small) == ["mpo", "low-rank", "dense"]
    assert error(small, model, correlated(9)) < 1e-4


@pytest.mark.filterwarnings("ignore:The calibration data never reached")
def test_a_budget_goes_to_the_layer_that_matters():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.faint, self.loud, self.unused = (nn.Linear(36, 36) for _ in range(3))

        def forward(self, x):
            return 0.01 * self.faint(x) + self.loud(x)

    small = compress(Branches(), budget=0.5, calibration=[torch.randn(500, 36)])
    faint, loud, _ = small.compression_report
    assert loud.parameters > 5 * faint.parameters


def test_budgets_are_met_down_to_the_smallest():
    model = mlp()
    with pytest.raises(InputError, match="smallest possible") as caught:
        compress(model, budget=1)
    smallest = int(str(caught.value).split()[-1].rstrip("."))
    for budget in (smallest, smallest + 150, 1_000, 3_000):
        assert budget - 100 < count_parameters(compress(model, budget=budget)) <= budget
    with pytest.raises(InputError, match="smallest possible"):
        compress(model, budget=smallest - 1)


def test_a_compressed_model_compresses_further():
    once = compress(mlp(), chi=8)
    assert [layer.bonds for layer in compress(once, chi=3).compression_report] == [(3,), (3,)]
    assert count_parameters(compress(once, tol=0)) == count_parameters(once)
    assert count_parameters(compress(once, budget=900, calibration=correlated(99))) <= 900


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give either"),
        ({"chi": 2, "budget": 0.5}, "Give either"),
        ({"budget": 1.5}, "fraction"),
        ({"chi": 2, "calibration": []}, "reached no layer"),
        ({"chi": 2, "calibration": [torch.full((2, 36), torch.nan)]}, "not finite"),
        ({"chi": 2, "calibration": [(torch.ones(36), 1, 2)]}, "without labels"),
        ({"chi": 2, "method": "svd", "calibration": []}, "no calibration"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        compress(mlp(), **options)


def test_under_inference_mode():
    model, x = mlp(), correlated(50)
    with torch.inference_mode():
        small = compress(model, budget=0.5, calibration=[x])
    small(x).sum().backward()
    assert all(parameter.grad is not None for parameter in small.parameters())


def test_a_budget_stores_no_gauge():
    layer = nn.Linear(36, 64, bias=False)
    layer.weight.data = torch.randn(64, 30) @ torch.randn(30, 36)
    small = compress(layer, budget=30 * (64 + 36) - 30**2)
    assert isinstance(small, MPOLinear)
    assert small.bonds == (30,)
    assert error(small, layer, correlated(9)) < 1e-4


def test_a_layer_keeps_the_outputs_that_are_used():
    """They are no axes, so only the full curvature of the outputs can tell them."""
    reader = nn.Linear(64, 3).requires_grad_(False)
    model, x = nn.Sequential(nn.Linear(36, 64), reader), torch.randn(20_000, 36)
    budget = count_parameters(model) - 36 * 64 + 3 * (100 - 3)
    assert error(compress(model, budget=budget, calibration=x, targets="0"), model, x) < 0.01


@pytest.mark.parametrize("size", [{"chi": 4}, {"budget": 0.4}])
def test_groups_and_short_sides_change_nothing(monkeypatch, size):
    model, x = mlp(), correlated(300)
    at_once = compress(model, calibration=x.split(100), **size)
    monkeypatch.setattr(calibration, "_GROUP_BYTES", 1)
    monkeypatch.setattr(calibration, "_ALWAYS_FULL", 1)
    in_groups = compress(model, calibration=iter(x.split(100)), **size)
    assert error(in_groups, at_once, x) < 1e-3
    for ours, theirs in zip(in_groups.compression_report, at_once.compression_report, strict=True):
        assert ours.output_error == pytest.approx(theirs.output_error, rel=1e-3)


def test_no_mpo_is_fitted_where_none_can_win(monkeypatch):
    monkeypatch.setattr(mpo, "fit_cores", None)
    layer = nn.Linear(36, 64)
    layer.weight.data = torch.randn(64, 36) * 0.7 ** torch.arange(36) @ torch.randn(36, 36)
    assert kinds(compress(layer, budget=0.3, calibration=correlated(200))) == ["low-rank"]


def test_trials_of_mpos_end_with_their_allowance_unless_a_layer_is_like_one(monkeypatch):
    monkeypatch.setattr(mpo, "_FREE_TRIALS", 0)
    tried, fit = set(), mpo.fit_cores
    monkeypatch.setattr(mpo, "fit_cores", lambda W, *more: tried.add(W.shape) or fit(W, *more))
    model = nn.Sequential(nn.Linear(36, 64), nn.Linear(64, 36))
    model[1].weight.data = torch.kron(torch.randn(6, 8), torch.randn(6, 8))
    assert kinds(compress(model, budget=0.3, calibration=correlated(99))) == ["low-rank", "mpo"]
    assert tried == {(36, 64)}


def test_labels_and_lists_are_understood():
    model, x = mlp(), correlated(40)
    expected = compress(model, chi=3, calibration=[x]).state_dict()
    pairs = DataLoader(TensorDataset(x, torch.zeros(40)), batch_size=40)
    for batches in (pairs, [x.tolist()], [x.double().numpy()], [{"input": x.tolist()}]):
        assert_close(compress(model, chi=3, calibration=batches).state_dict(), expected)


def test_what_is_not_compressed_is_mentioned():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Linear(36, 36))
    *_, convolution = compress(model, chi=2).compression_report
    assert (convolution.name, convolution.parameters) == ("0", 216)
    assert "convolution" in convolution.note


def test_a_name_stands_for_its_model():
    small = compress("shakespeare-chi16", chi=2, method="svd")
    assert small.head.bonds == (2,)
    assert small.corpus.name == "shakespeare"


def test_padding_is_left_out_where_the_sequence_comes_first():
    model = nn.TransformerEncoderLayer(36, 2, 64).eval()
    x, padding = torch.randn(8, 8, 36), (torch.arange(8) > 4).expand(8, 8)
    first, second = (
        compress(model, chi=3, calibration={"src": src, "src_key_padding_mask": padding})
        for src in (x, x.masked_fill(padding.T[..., None], 3))
    )
    assert_close(first.linear1.weight, second.linear1.weight, rtol=0, atol=1e-4)


def test_an_impossible_budget_names_the_weight_in_its_way():
    model = nn.Sequential(nn.Embedding(500, 36, max_norm=1), nn.Linear(36, 36))
    with pytest.raises(InputError, match=r"such as 0 \(has max_norm\)"):
        compress(model, budget=0.5)


def test_half_precision_layers_get_few_different_ranks():
    model = nn.Sequential(nn.Linear(256, 256), nn.Linear(256, 256)).bfloat16()
    decaying = (torch.randn(600, 256) * 0.98 ** torch.arange(256)).bfloat16()
    small = compress(model, budget=0.6, calibration=[decaying])
    ranks = [layer.bonds[0] for layer in small.compression_report if layer.kind == "low-rank"]
    assert ranks and all(rank % 32 == 0 for rank in ranks)
