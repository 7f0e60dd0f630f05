"""The computed cores of a layer that a budget made train as its parameters do."""

import copy
import pickle
from functools import partial

import pytest
import safetensors.torch
import torch
from torch import nn, optim
from torch.testing import assert_close

import pympo
from pympo.nn.formats import GaugeFixedMPO, LowRank
from pympo.nn.weights import find_weights, replace
from pympo.tensor.layout import Layout


def chain():
    shapes = Layout(23, 12, (2, 3, 4), (2, 3, 2)).core_shapes((3, 4))
    return GaugeFixedMPO.from_cores([torch.randn(shape) / 2 for shape in shapes], (23, 12))


def low_rank(rows):
    return LowRank.from_factors(torch.randn(rows, 3), torch.randn(3, 12) / 4)


@pytest.fixture(params=[chain, partial(low_rank, 23), partial(low_rank, 7)])
def layer(request):
    torch.manual_seed(0)
    form = request.param()
    dense = nn.Linear(12, form.shape[0], bias=False).double()
    return replace(dense, {find_weights(dense)[0]: form})


X = torch.linspace(-1, 1, 60, dtype=torch.float64).view(5, 12)
OPTIMISERS = {
    "sgd": partial(optim.SGD, lr=0.01, momentum=0.9),
    "adam": partial(optim.Adam, lr=0.01),
    "foreach": partial(optim.Adam, lr=0.01, foreach=True),
    "fused": partial(optim.Adam, lr=0.01, fused=True),
}


@pytest.mark.parametrize("make", OPTIMISERS.values(), ids=OPTIMISERS)
@pytest.mark.parametrize("to_none", [True, False])
def test_an_optimiser_on_the_cores_takes_the_parameters_steps(layer, make, to_none):
    twin, before, keys = copy.deepcopy(layer), layer.weight.detach(), list(layer.state_dict())
    for model, tensors in ((layer, list(layer.cores)), (twin, list(twin.parameters()))):
        optimiser = make(tensors)
        for _ in range(3):
            optimiser.zero_grad(set_to_none=to_none)
            (model(X).sin().sum() + sum(t.square().sum() for t in tensors)).backward()
            nn.utils.clip_grad_norm_(tensors, 0.5)
            optimiser.step()
    assert not torch.allclose(layer.weight, before)
    assert_close(layer.state_dict(), twin.state_dict())
    assert list(layer.state_dict()) == keys


@pytest.mark.parametrize("options", [{"foreach": False}, {"foreach": True}, {"fused": True}])
def test_weight_decay_shrinks_the_weight_as_with_plain_cores(layer, options):
    before, cores = layer.weight.detach(), layer.cores
    (0 * layer(X).sum()).backward()
    optim.AdamW(cores, lr=0.1, weight_decay=1, **options).step()
    assert_close(layer.weight, 0.9 ** len(cores) * before)


@pytest.mark.parametrize(
    "write", ["core.mul_(2)", "core.data *= 2", "core.data = 2 * core.data", "core[:] = 2 * core"]
)
def test_a_write_reaches_the_layer(layer, write):
    before, cores = layer.weight.detach(), layer.cores
    for core in cores:
        with torch.no_grad():
            exec(write, {"core": core})
    assert_close(layer.weight, 2 ** len(cores) * before)
    assert_close(pympo.to_matrix(cores, before.shape), layer.weight)


def test_a_write_to_the_identity_is_refused_and_changes_nothing(layer):
    before, core = layer.weight.detach(), layer.cores[int(layer.form.free_site == 0)]
    with pytest.raises(pympo.PympoError, match="free_gauge"):
        nn.init.normal_(core)
    assert torch.equal(layer.weight, before)
    assert_close(core, layer.cores[int(layer.form.free_site == 0)])


def test_the_cores_are_differentiable(layer):
    cores, parameters = layer.cores, list(layer.parameters())
    loss = pympo.to_matrix(cores, layer.form.shape).sin().sum()
    expected = torch.autograd.grad(layer.weight.sin().sum(), parameters)
    assert_close(torch.autograd.grad(loss, parameters, retain_graph=True), expected)
    plain = [core.detach().clone().requires_grad_() for core in cores]
    expected = torch.autograd.grad(pympo.to_matrix(plain, layer.form.shape).sin().sum(), plain)
    assert_close(torch.autograd.grad(loss, cores, retain_graph=True), expected)
    cores[0].retain_grad()
    loss.backward()
    assert_close(cores[0].grad, expected[0])


def test_freezing_a_core_freezes_its_parameter(layer):
    layer.cores[0].requires_grad_(False)
    assert [core.requires_grad for core in layer.cores[:2]] == [False, True]
    assert sum(not parameter.requires_grad for parameter in layer.parameters()) == 1


def stored(core):
    return safetensors.torch.load(safetensors.torch.save({"core": core.detach()}))["core"]


@pytest.mark.parametrize(
    "clone",
    [nn.Parameter, copy.deepcopy, torch.clone, stored, lambda c: pickle.loads(pickle.dumps(c))],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_copy_of_a_core_is_an_ordinary_tensor(layer, clone, mode):
    before = layer.weight.detach()
    with mode():
        for core, expected in zip(map(clone, layer.cores), layer.form.cores(), strict=True):
            assert type(core) in (torch.Tensor, nn.Parameter)
            assert torch.equal(core, expected)
            core.data.zero_()
    assert torch.equal(layer.weight, before)
