import copy

import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from pympo import MPOLinear
from pympo.nn.pinning import pinned_weights


def test_gradients_are_those_of_plain_passes():
    torch.manual_seed(0)
    sizes = [(67, 67, 3), (67, 67, 3), (67, 67, 2), (67, 512, 4), (512, 67, 4), (67, 512, 4)]
    model = nn.Sequential(*(MPOLinear(*each) for each in sizes)).double()
    model[1].cores[0] = model[0].cores[0]
    twin, batches = copy.deepcopy(model), torch.randn(2, 5, 67).double()
    with pinned_weights(model):
        for x in batches:
            model(x).square().sum().backward()
    twin(batches).square().sum().backward()
    assert_close(*([p.grad for p in each.parameters()] for each in (model, twin)))


def test_alike_layers_take_one_product_and_its_two_gradients():
    products = []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "mm" in func.__name__:
                products.append(func)
            return func(*args, **(kwargs or {}))

    model = nn.Sequential(*(MPOLinear(128, 128, 4) for _ in range(8)))
    with Counting(), pinned_weights(model):
        pass
    assert len(products) == 3
