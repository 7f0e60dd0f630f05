"""`pympo.to_mpo`."""

from math import prod

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import pympo
from pympo import InputError, MPOEmbedding, MPOLinear


def rms(layer):
    return layer.weight.detach().square().mean().sqrt().item()


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(64, 32), nn.Linear(32, 64, bias=False)
        self.first, self.second = nn.Linear(32, 32), nn.Linear(32, 32)
        self.head.weight, self.second.weight = self.table.weight, self.first.weight


class Largest(TorchDispatchMode):
    """Notes the largest tensor that has memory."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if type(result) in (torch.Tensor, nn.Parameter) and not result.is_meta:
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("layout", [{}, {"sites": 3}, {"low_rank": True}])
def test_cores_are_drawn_at_each_weights_scale(layout):
    model = nn.Sequential(nn.Linear(256, 256), nn.Linear(256, 512))
    for layer, std in zip(model, (3.0, 0.002), strict=True):
        nn.init.normal_(layer.weight, std=std)
    small = pympo.to_mpo(model, 16, **layout)
    assert [type(layer) for layer in (*model, *small)] == [nn.Linear] * 2 + [MPOLinear] * 2
    for _ in range(2):
        assert [rms(layer) for layer in small] == pytest.approx([3.0, 0.002], rel=0.15)
        before = small[0].cores[0].clone()
        for layer in small:
            layer.reset_parameters()
        assert not torch.equal(small[0].cores[0], before)


def test_a_weight_of_zeros_stays_zero_and_can_learn():
    dense = nn.Linear(16, 16)
    nn.init.zeros_(dense.weight)
    layer = pympo.to_mpo(dense, 2)
    layer(torch.randn(16)).sum().backward()
    assert rms(layer) == 0 and layer.cores[-1].grad.any()


def test_ties_biases_dtypes_and_frozen_weights_stay():
    model = Tied().double()
    model.first.weight.requires_grad = False
    bias = model.second.bias
    assert pympo.to_mpo(model, 3, inplace=True) is model
    assert model.first.cores is model.second.cores and model.second.bias is bias
    assert {(c.dtype, c.requires_grad) for c in model.first.cores} == {(torch.float64, False)}
    assert type(model.head) is nn.Linear and model.head.weight is model.table.weight


@pytest.mark.parametrize("naming", [{"targets": "table"}, {"modes": "head=8,8:4,8"}])
def test_a_table_that_is_named_becomes_an_mpo_with_its_head(naming):
    model = pympo.to_mpo(Tied(), 3, **naming)
    assert type(model.table) is MPOEmbedding and model.head.cores is model.table.cores
    assert isinstance(model.first, MPOLinear) == ("modes" in naming)


def test_fitting_keeps_the_function_at_full_rank_and_is_optimal_below():
    model, x = nn.Sequential(nn.Linear(12, 20), nn.Tanh(), nn.Linear(20, 6)), torch.randn(5, 12)
    assert_close(pympo.to_mpo(model, 99, fit=True)(x), model(x))
    error = pympo.to_mpo(model, 4, fit=True, low_rank=True)[0].weight - model[0].weight
    assert_close(error.norm(), torch.linalg.svdvals(model[0].weight)[4:].norm())


def test_the_meta_device_gives_the_models_own_scales_without_a_dense_weight():
    class Own(nn.Sequential):
        def reset_parameters(self):
            nn.init.trunc_normal_(self[1].weight, std=0.5, a=-5, b=5)
            nn.init.xavier_uniform_(self[2].weight)
            self[2].weight.data.mul_(0.1)
            nn.init.orthogonal_(self[3].weight)  # which needs the whole matrix

    n = 2**15
    with torch.device("meta"):
        model = Own(*(nn.Linear(n, n) for _ in range(4)))
    with Largest() as largest:
        small = pympo.to_mpo(model, 8)
        assert all(parameter.is_meta for parameter in small.parameters())
        for layer in small.to_empty(device="cpu"):
            layer.reset_parameters()
    assert largest.size == n
    found = [layer.mpo.norm().item() / prod(layer.mpo.shape) ** 0.5 for layer in small]
    usual = (3 * n) ** -0.5
    assert found == pytest.approx([usual, 0.5, 0.1 * n**-0.5, usual], rel=0.2)


def test_a_transformers_model_goes_from_the_meta_device_through_init_weights():
    T = pytest.importorskip("transformers", reason="needs the extra hf")
    config = T.GPT2Config(vocab_size=50, n_embd=128, n_layer=2, n_head=2, initializer_range=0.1)
    with torch.device("meta"):
        model = pympo.to_mpo(T.GPT2LMHeadModel(config), 16)
    for parameter in model.to_empty(device="cpu").parameters():
        parameter.data.fill_(torch.nan)
    model.init_weights()
    mlp = model.transformer.h[1].mlp
    assert [rms(mlp.c_fc), rms(mlp.c_proj)] == pytest.approx([0.1, 0.05], rel=0.15)
    assert model.lm_head.weight is model.transformer.wte.weight
    assert model(torch.tensor([[1, 2]])).logits.isfinite().all()


def test_a_convolution_stays_dense_and_is_left_to_adamw():
    model = pympo.to_mpo(nn.Sequential(nn.Conv2d(4, 4, 3), nn.Linear(8, 8)), 2, targets="*")
    assert [type(layer) for layer in model] == [nn.Conv2d, MPOLinear]
    (rest,) = (group for group in pympo.Muon(model).param_groups if not group["orthogonalise"])
    assert set(rest["params"]) == {model[0].weight}


def test_what_cannot_be_converted_is_named():
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
    model[0].register_forward_hook(lambda *_: None)
    with pytest.warns(UserWarning, match="0 cannot become an MPO .has forward hooks"):
        assert [type(layer) for layer in pympo.to_mpo(model, 2)] == [nn.Linear, MPOLinear]
    for problem, arguments in {
        "has forward hooks": (model[0], 2),
        "meta device": (nn.Linear(8, 8, device="meta"), 2, True),
        "only embeddings": (nn.Embedding(8, 8), 2),
        "whole numbers": (model[1], 0),
        "no nn.Linear": (nn.Tanh(), 2),
    }.items():
        with pytest.raises(InputError, match=problem):
            pympo.to_mpo(*arguments)
