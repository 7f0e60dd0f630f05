"""A user's layer is compressed rightly, or stays with a reason, or the model is refused."""

import warnings
from types import MethodType

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.testing import assert_close

import pympo

X = torch.randn(64, 32, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(32, 32), nn.LayerNorm(32), nn.Linear(32, 32))


def compress(model, **options):
    return pympo.compress(model, budget=0.9, calibration=[X], **options)


def tripled(layer):
    plain = layer.forward
    layer.forward = lambda x: 3 * plain(x)


def old_weight_norm(layer):
    with warnings.catch_warnings(action="ignore"):
        nn.utils.weight_norm(layer)


CHANGES = {
    "closure": tripled,
    "method": lambda layer: setattr(layer, "forward", MethodType(lambda s, x: x + s.bias, layer)),
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    "pruned bias": lambda layer: prune.l1_unstructured(layer, "bias", 0.5),
    "parametrised bias": lambda layer: parametrize.register_parametrization(
        layer, "bias", nn.ReLU()
    ),
    "old weight_norm": old_weight_norm,
    "weight_norm": parametrizations.weight_norm,
    "old spectral_norm": lambda layer: nn.utils.spectral_norm(layer)(X),
    "spectral_norm": parametrizations.spectral_norm,
    "orthogonal": parametrizations.orthogonal,
}


@pytest.mark.filterwarnings("ignore:.*healing took the loss")
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_layer_that_does_more_stays_with_a_reason(model, change):
    change(model[0])
    state = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    small = compress(model)
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert small.compression_report[0].note in (
        "its forward was replaced",
        "not a plain linear layer",
    )
    assert isinstance(small[2], pympo.MPOLinear)
    healed = pympo.heal(small, model, [X], steps=1)
    assert pympo.decompress(healed)(X).isfinite().all()
    assert_close(small.eval()[0](X), model.eval()[0](X), atol=0.02, rtol=0)


def test_a_forward_that_was_put_back_is_no_obstacle(model):
    model[0].forward = model[0].forward
    assert isinstance(pympo.compress(model, chi=2)[0], pympo.MPOLinear)


def test_a_copy_that_would_run_the_originals_layers_is_refused(model):
    tripled(model)
    with pytest.raises(pympo.InputError, match="forward of the model was replaced"):
        pympo.compress(model, chi=2)
    before = model(X)
    assert not torch.allclose(pympo.compress(model, chi=2, inplace=True)(X), before)


def test_decompressing_keeps_hooks_and_loses_no_forward(model):
    small = pympo.compress(model, chi=2)
    plain, handle = small(X), small[2].register_forward_hook(lambda _, __, y: -y)
    assert_close(pympo.decompress(small, inplace=True)(X), -plain)
    handle.remove()
    assert_close(small(X), plain)
    small = pympo.compress(model, chi=2)
    tripled(small[0])
    with pytest.raises(pympo.InputError, match="forward of 0 was replaced"):
        pympo.decompress(small)


@pytest.mark.parametrize("name", ["0.weight", "0.bias", "1.weight"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_parameter_that_is_not_finite_is_named(model, name, value):
    model.get_parameter(name).data.view(-1)[3] = value
    with pytest.raises(pympo.InputError, match=f"{name} holds NaN or infinite"):
        compress(model)


def test_a_lazy_layer_is_refused():
    with pytest.raises(pympo.InputError, match="call the model once"):
        pympo.compress(nn.Sequential(nn.LazyLinear(4)), chi=2)


@pytest.mark.parametrize("dtype", [torch.int8, torch.float8_e4m3fn])
@pytest.mark.parametrize("options", [{"chi": 2}, {"budget": 0.9}])
def test_a_rounded_weight_is_refused_as_quantised(model, dtype, options):
    model[0].weight = nn.Parameter(model[0].weight.detach().to(dtype), requires_grad=False)
    with pytest.raises(pympo.InputError, match="is quantised"):
        pympo.compress(model, **options)


@pytest.mark.filterwarnings("ignore")
def test_torchs_quantised_layers_rule_out_a_budget_but_not_cores_for_the_rest(model):
    partly = torch.ao.quantization.quantize_dynamic(model, {"0"})
    with pytest.raises(pympo.InputError, match=r"is quantised \(0\)"):
        compress(partly)
    assert isinstance(pympo.compress(partly, chi=2)[2], pympo.MPOLinear)
    with pytest.raises(pympo.InputError, match="is quantised"):
        pympo.compress(torch.ao.quantization.quantize_dynamic(model), chi=2)


def test_a_budget_lays_out_bfloat16_layers_for_generation():
    torch.manual_seed(0)
    dense = nn.Linear(32, 16)
    dense.weight.data = torch.randn(16, 3) @ torch.randn(3, 32) / 8
    small = pympo.compress(dense.bfloat16(), budget=0.5, calibration=[X.bfloat16()])
    assert "form.in_order" in small.state_dict()
    with torch.no_grad():
        assert_close(small(X[:1].bfloat16()), dense(X[:1].bfloat16()), atol=0.05, rtol=0.02)
