import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from pympo import MPOLinear
from pympo.nn.cache import cached_weights


@pytest.fixture
def layer():
    torch.manual_seed(0)
    return MPOLinear(128, 128, 16, path="dense")


def infer(layer):
    """The weight that the layer multiplies by in inference."""
    with torch.no_grad():
        return (layer(torch.eye(layer.in_features, dtype=layer.bias.dtype)) - layer.bias).T


def kept(layer):
    return layer.form.cache.entry and layer.form.cache.weight


def test_weight_is_built_once(layer):
    infer(layer)
    first = kept(layer)
    infer(layer)
    assert first is not None
    assert kept(layer) is first


def fused_step(layer):
    for parameter in layer.parameters():
        parameter.grad = torch.ones_like(parameter)
    torch.optim.AdamW(layer.parameters(), lr=0.1, fused=True).step()


def write_in_inference_mode(layer):
    with torch.inference_mode():
        layer.cores[0].data.mul_(2)


CHANGES = {
    "fused optimiser": fused_step,
    "inference mode": write_in_inference_mode,
    "init": lambda layer: nn.init.ones_(layer.cores[1]),
    "one element through data": lambda layer: layer.cores[1].data[-1, -1, -1].add_(1),
    "new data": lambda layer: setattr(layer.cores[0], "data", 2 * layer.cores[0].data),
    "new strides": lambda layer: setattr(
        layer.cores[0], "data", layer.cores[0].data.transpose(1, 2)
    ),
    "new core": lambda layer: layer.cores.__setitem__(0, nn.Parameter(2 * layer.cores[0])),
    "load": lambda layer: layer.load_state_dict(MPOLinear(128, 128, 16).state_dict()),
    "assign": lambda layer: layer.load_state_dict(MPOLinear(128, 128, 3).state_dict(), assign=True),
}


@pytest.mark.parametrize("change", CHANGES)
def test_weight_is_never_stale(layer, change):
    before = infer(layer)
    CHANGES[change](layer)
    assert not torch.allclose(layer.weight, before, atol=1e-3)
    assert_close(infer(layer), layer.weight)


@pytest.mark.parametrize(
    "event",
    [MPOLinear.double, CHANGES["load"], lambda layer: layer(torch.zeros(128))],
    ids=["to", "load", "training"],
)
def test_memory_is_released_at_once(layer, event):
    infer(layer)
    event(layer)
    assert kept(layer) is None


def test_autocast_neither_leaves_nor_takes_a_weight(layer):
    with torch.autocast("cpu", torch.bfloat16):
        infer(layer)
    assert_close(infer(layer), layer.weight)


def test_training_follows_inference_mode(layer):
    with torch.inference_mode():
        infer(layer)
    assert_close(infer(layer), layer.weight)
    layer(torch.randn(128)).sum().backward()
    assert all(core.grad.any() for core in layer.cores)


def test_stacked_cores_under_vmap(layer):
    infer(layer)
    twins, x = [MPOLinear(128, 128, 16) for _ in range(2)], torch.randn(128)
    stacked, _ = torch.func.stack_module_state(twins)
    with torch.no_grad():
        y = torch.vmap(lambda state: torch.func.functional_call(layer, state, x))(stacked)
    assert_close(y, torch.stack([twin(x) for twin in twins]))


def test_weight_reaches_no_file_or_copy(layer):
    size = len(pickle.dumps(layer))
    infer(layer)
    assert len(pickle.dumps(layer)) < size + 100
    assert kept(copy.deepcopy(layer)) is None
    assert set(layer.state_dict()) == {"bias", "cores.0", "cores.1"}


def test_large_layer_keeps_nothing():
    layer = MPOLinear(256, 512, 4, path="dense")
    infer(layer)
    assert kept(layer) is None


def test_gradients_are_those_of_plain_passes():
    torch.manual_seed(0)
    sizes = [(67, 67, 3), (67, 67, 3), (67, 67, 2), (67, 512, 4), (512, 67, 4), (67, 512, 4)]
    model = nn.Sequential(*(MPOLinear(*each) for each in sizes)).double()
    model[1].cores[0] = model[0].cores[0]
    twin, batches = copy.deepcopy(model), torch.randn(2, 5, 67).double()
    with cached_weights(model):
        for x in batches:
            model(x).square().sum().backward()
    twin(batches).square().sum().backward()
    assert_close(*([p.grad for p in each.parameters()] for each in (model, twin)))


def test_weights_contracted_under_autocast_serve_only_there():
    layer, x = MPOLinear(16, 16, 4), torch.randn(3, 16)
    exact = layer(x)
    with cached_weights(layer, torch.autocast("cpu", torch.bfloat16)):
        assert layer.form.cache.weight.dtype == torch.bfloat16
        assert_close(layer(x), exact)
        with torch.autocast("cpu", torch.bfloat16):
            assert_close(layer(x).float(), exact, rtol=0, atol=0.05)


def test_alike_layers_take_one_product_and_its_two_gradients():
    products = []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "mm" in func.__name__:
                products.append(func)
            return func(*args, **(kwargs or {}))

    model = nn.Sequential(*(MPOLinear(128, 128, 4) for _ in range(8)))
    with Counting(), cached_weights(model):
        for layer in model:
            layer.form.cache.weight.sum().backward()
    assert len(products) == 3
