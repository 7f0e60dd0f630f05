from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close

from pympo import GPTConfig, InputError, PicoGPT
from pympo.nn.discovery import count_parameters, linear_layers
from pympo.picogpt import attention
from pympo.system import products

ALPHABET = "".join(map(chr, range(40, 105)))


@pytest.mark.parametrize(
    ("chi", "parameters"),
    [(None, 810_049), (4, 43_937), (8, 80_769), (16, 179_009), (32, 473_793)],
)
def test_parameter_counts(chi, parameters):
    assert count_parameters(PicoGPT(GPTConfig(), ALPHABET, chi)) == parameters


def test_odd_sizes():
    config = GPTConfig(3, width=15, heads=5, layers=3, context=5, mlp_width=67)
    assert count_parameters(PicoGPT(config, "abc")) == config.dense_parameters
    assert PicoGPT(config, "abc", chi=2)(torch.randint(3, (2, 4))).shape == (2, 4, 3)


def test_mpo_model_equals_its_contraction(tiny_model):
    tokens = torch.randint(7, (3, 8))
    logits = tiny_model(tokens)
    for name, layer in linear_layers(tiny_model).items():
        tiny_model.set_submodule(name, layer.to_linear())
    assert_close(tiny_model(tokens), logits, rtol=0, atol=1e-12)


def test_cores_start_at_the_scale_of_dense_weights():
    dense, mpo = (linear_layers(PicoGPT(GPTConfig(), ALPHABET, chi)) for chi in (None, 16))
    for name in dense:
        assert 0.8 < mpo[name].weight.std() / dense[name].weight.std() < 1.2


def test_input_longer_than_the_context(tiny_model):
    with pytest.raises(InputError, match="at most the last 8"):
        tiny_model(torch.zeros(1, 9, dtype=torch.int64))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"width": 130}, "multiple"),
        ({"layers": 0}, "from 1 up"),
        ({"width": 2**20}, "limit"),
        ({"context": 10**9}, "limit"),
        ({"vocab_size": 40_000}, "limit"),
    ],
)
def test_bad_config(sizes, message):
    with pytest.raises(InputError, match=message):
        GPTConfig(**sizes)


@pytest.mark.parametrize("length", [1, 64, 150])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 0.05)])
def test_attention_in_blocks_equals_torchs(monkeypatch, length, dtype, tolerance):
    qkv = torch.randn(2, length, 3, 4, 8).to(dtype).requires_grad_()
    upstream = torch.randn(2, length, 4, 8).to(dtype)
    results = []
    for in_blocks in (False, True):
        monkeypatch.setattr(attention, "uses_onednn", lambda chosen=in_blocks: chosen)
        mixed = attention.causal_attention(qkv)
        assert ("InBlocks" in mixed.grad_fn.name()) == in_blocks
        results.append((mixed, *torch.autograd.grad(mixed, qkv, upstream)))
    assert_close(*results, rtol=tolerance, atol=tolerance)


def test_the_kept_positional_code_follows_the_dtype(tiny_model):
    tokens, fresh = torch.randint(7, (2, 8)), deepcopy(tiny_model.float()).double()
    with torch.inference_mode():
        tiny_model(tokens)
        tiny_model(tokens[:, :3])
    tiny_model(tokens).sum().backward()
    assert tiny_model.double()(tokens).equal(fresh(tokens))


@pytest.mark.parametrize(("on_amd", "length"), [(True, 64), (True, 65), (False, 65)])
def test_amd_takes_long_windows_in_blocks_within_pympos_own_work(monkeypatch, on_amd, length):
    monkeypatch.setattr(products, "_is_amd", lambda: on_amd)
    monkeypatch.setattr(products, "_onednn_is_faster", lambda: False)
    qkv = torch.randn(1, length, 3, 1, 4, requires_grad=True)
    with products.fast_products():
        within = attention.causal_attention(qkv).grad_fn.name()
    assert ("InBlocks" in within) == (on_amd and length > 64)
    assert "InBlocks" not in attention.causal_attention(qkv).grad_fn.name()
