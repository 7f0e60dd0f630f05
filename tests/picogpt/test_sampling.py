from collections import Counter

import pytest
import torch
from torch.testing import assert_close

from pympo import InputError, generate
from pympo.picogpt import decoder
from pympo.picogpt.decoder import Decoder, decoder_for


@pytest.mark.parametrize("prompt_length", [1, 3, 8, 11])
@pytest.mark.parametrize("contracts_weights", [True, False])
def test_decoder_equals_the_model_past_the_context_too(
    tiny_model, monkeypatch, prompt_length, contracts_weights
):
    if not contracts_weights:
        monkeypatch.setattr(decoder, "_LARGEST_CONTRACTED_WEIGHT", 0)
    tokens, cached, start = torch.randint(7, (14,)), Decoder(tiny_model), 0
    for end in range(prompt_length, 15):
        expected = tiny_model(tokens[None, :end][:, -8:])[0, -1]
        assert_close(cached.feed(tokens[start:end].tolist()), expected, rtol=0, atol=1e-12)
        start = end


@pytest.fixture
def fixed_logits(tiny_model):
    """Whatever it reads, this model's logits are the head's bias."""
    with torch.no_grad():
        tiny_model.head.cores[0].zero_()
        tiny_model.head.bias.copy_(torch.tensor([0, 2, 2, 1, 1, -1, -1]))
    return tiny_model


def test_greedy_ties_go_to_the_lowest_id(fixed_logits):
    assert generate(fixed_logits, "g", 3, temperature=0) == "gbbb"


def test_top_k_keeps_ties(fixed_logits):
    assert set(generate(fixed_logits, "b", 200, top_k=3, seed=0)) == set("bcde")


def test_frequencies_follow_the_tempered_softmax(fixed_logits):
    counts = Counter(generate(fixed_logits, "a", 1000, temperature=2, seed=0))
    expected = (fixed_logits.head.bias / 2).softmax(0).tolist()
    assert [counts[c] / 1000 for c in "abcdefg"] == pytest.approx(expected, abs=0.04)


def test_seed_decides_the_text(tiny_model):
    first, again, other = (generate(tiny_model, "ab", 30, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("prompt", "options", "message"),
    [("", {}, "empty"), ("aß", {}, "U\\+00DF"), ("a", {"temperature": torch.nan}, "temperature")],
)
def test_bad_arguments(tiny_model, prompt, options, message):
    with pytest.raises(InputError, match=message):
        generate(tiny_model, prompt, 1, **options)


class Doubled(torch.nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.head.register_forward_hook(lambda _, inputs, logits: -logits),
        lambda m: m.blocks[0].register_forward_pre_hook(lambda _, inputs: -inputs[0]),
        lambda m: setattr(m, "head", torch.nn.Sequential(m.head, torch.nn.Hardshrink(1.0))),
        lambda m: setattr(m.blocks[1].mlp, "down", Doubled(48, 12).double()),
        lambda m: setattr(m.final_norm, "forward", torch.neg),
        lambda m: m.blocks.append(torch.nn.Tanh()),
    ],
)
def test_hooks_and_wrapped_layers_are_honoured(tiny_model, change):
    assert isinstance(decoder_for(tiny_model), Decoder)
    change(tiny_model)
    decoder, tokens = decoder_for(tiny_model), torch.randint(7, (11,))
    for end in range(1, 12):
        expected = tiny_model(tokens[None, max(0, end - 8) : end])[0, -1]
        torch.testing.assert_close(decoder.feed([int(tokens[end - 1])]), expected)


@pytest.mark.parametrize("temperature", [0, 1])
def test_logits_that_are_not_finite_are_refused(tiny_model, temperature):
    tiny_model.head.bias.data[2] = torch.nan
    with pytest.raises(InputError, match="not finite"):
        generate(tiny_model, "a", 1, temperature=temperature)
