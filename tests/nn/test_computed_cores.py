"""The computed cores of a layer that a budget made can be read, and refuse to be trained."""

import copy
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn, optim
from torch.testing import assert_close

import pympo
from pympo.nn.weights import find_weights, replace
from tests.format_examples import EXAMPLES


@pytest.fixture(params=["gauge-fixed", "low rank", "factored"])
def layer(request):
    torch.manual_seed(0)
    dense = nn.Linear(12, 23, bias=False).double()
    return replace(dense, {find_weights(dense)[0]: EXAMPLES[request.param](23, 12)})


def test_an_optimiser_refuses_the_cores_however_they_were_read(layer):
    with torch.no_grad():
        without_graph = layer.cores
    for core in (*layer.cores, *without_graph, *layer.requires_grad_(False).cores):
        with pytest.raises(pympo.PympoError, match=r"layer\.parameters\(\)"):
            optim.SGD([core], lr=0.1)


def test_a_write_is_refused_and_changes_nothing(layer):
    before = layer.weight.detach()
    writes = "core.data *= 2", "core.data = 2 * core", "core[0][:] = 0", "nn.init.normal_(core)"
    for core in layer.cores:
        for write in writes:
            with torch.no_grad(), pytest.raises(pympo.PympoError, match="free_gauge"):
                exec(write, {"core": core, "nn": nn})
    assert torch.equal(layer.weight, before)


def test_gradients_pass_through_the_cores_to_the_parameters(layer):
    parameters = list(layer.parameters())
    losses = (W.sin().sum() for W in (pympo.to_matrix(layer.cores, (23, 12)), layer.weight))
    assert_close(*(torch.autograd.grad(loss, parameters) for loss in losses))


def stored(core):
    return safetensors.torch.load(safetensors.torch.save({"core": core.detach()}))["core"]


def pickled(core):
    return pickle.loads(pickle.dumps(core))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_copy_of_a_core_is_an_ordinary_tensor(layer, mode):
    before = layer.weight.detach()
    for clone in (nn.Parameter, copy.deepcopy, torch.clone, stored, pickled):
        with mode():
            for core, expected in zip(map(clone, layer.cores), layer.form.cores(), strict=True):
                assert type(core) in (torch.Tensor, nn.Parameter)
                assert torch.equal(core, expected)
                core.data.zero_()
    assert torch.equal(layer.weight, before)
