"""`to_network`, and what a model with a network must do."""

import copy
import json
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo import GPTConfig, InputError, Network, PicoGPT
from pympo.nn.cache import cached_weights
from pympo.nn.discovery import count_parameters, linear_layers
from pympo.nn.formats.network_slice import slices_by_stack
from pympo.nn.weights import find_weights
from pympo.picogpt.decoder import Decoder, decoder_for
from pympo.tensor.networks.wiring import Wiring, rms
from pympo.training.optimisers import Optimiser
from pympo.training.recipes import Recipe

BONDS = {"shared": None, "chain": 3, "tree": 3, "repeated": None}


@pytest.fixture
def dense():
    config = GPTConfig(7, width=16, heads=2, layers=3, context=8, mlp_width=24)  # tiles jut out
    return PicoGPT(config, "abcdefg")


@pytest.fixture(params=BONDS)
def model(request, dense):
    return pympo.to_network(dense, request.param, BONDS[request.param], fit=False)


@pytest.fixture
def tokens():
    return torch.randint(7, (2, 8))


def test_drawn_weights_have_the_scale_of_the_dense_ones(model, dense):
    for name, layer in linear_layers(dense).items():
        assert rms(model.get_submodule(name).weight.detach()) == pytest.approx(
            rms(layer.weight.detach()), rel=1e-4
        )


def test_weights_move_at_about_a_dense_layers_pace(model, dense, tokens):
    def pace(each):
        before = each.blocks[1].mlp.up.weight.detach().clone()
        optimiser = Optimiser(each, Recipe(warmup=1, weight_decay=0.0))
        each(tokens).square().mean().backward()
        optimiser.schedule(1)
        optimiser.update()
        return (each.blocks[1].mlp.up.weight - before).norm() / before.norm()

    assert 0.5 < pace(model) / pace(dense) < 5


def test_the_layers_sizes_add_up(model, dense):
    def outside_weights(each):
        return count_parameters(each) - sum(weight.parameters for weight in find_weights(each))

    assert outside_weights(model) == outside_weights(dense)
    assert count_parameters(model) < count_parameters(dense)


def test_a_step_contracts_each_stack_once_for_the_same_gradients(model, tokens, monkeypatch):
    expected = torch.autograd.grad(2 * model.double()(tokens).sin().sum(), list(model.parameters()))
    calls, contract = [], Wiring.contract
    monkeypatch.setattr(Wiring, "contract", lambda *a, **k: calls.append(k) or contract(*a, **k))
    with cached_weights(model):
        for _ in range(2):
            model(tokens).sin().sum().backward()
    assert calls == [{}] * len(slices_by_stack(model))
    assert_close([parameter.grad for parameter in model.parameters()], list(expected))


def test_it_is_stored_at_its_small_size(model, tokens):
    pympo.save(model, "model.safetensors")
    pympo.save(model, "rounded.safetensors", bits=8)
    loaded, rounded = pympo.load("model.safetensors"), pympo.load("rounded.safetensors")
    assert count_parameters(loaded) == count_parameters(rounded) == count_parameters(model)
    assert torch.equal(loaded(tokens), model(tokens))
    assert (rounded(tokens) - model(tokens)).norm() < 0.05 * model(tokens).norm()


@pytest.mark.parametrize(
    "clone",
    [
        copy.deepcopy,
        lambda m: pickle.loads(pickle.dumps(m)),
        lambda m: pympo.load_state_dict(
            PicoGPT(m.config, m.alphabet), {k: t.clone() for k, t in m.state_dict().items()}
        ),
    ],
)
def test_copies_share_among_their_own_layers_only(model, tokens, clone):
    twin, before = clone(model), model(tokens)
    assert count_parameters(twin) == count_parameters(model)
    assert torch.equal(twin(tokens), before)
    for parameter in twin.parameters():
        parameter.data.zero_()
    assert torch.equal(model(tokens), before)


def test_decompressing_and_the_fast_decoder_keep_the_function(model, tokens):
    assert_close(pympo.decompress(model)(tokens), model(tokens))
    decoder = decoder_for(model)
    assert isinstance(decoder, Decoder)
    assert_close(decoder.feed(tokens[0].tolist()), model(tokens)[0, -1].detach())


def test_half_precision_and_export(model, tokens):
    exact = model(tokens)
    assert_close(torch.export.export(model, (tokens,)).module()(tokens), exact)
    with torch.autocast("cpu", torch.bfloat16), cached_weights(model):
        mixed = model(tokens)
        mixed.sum().backward()
    for rounded in (mixed, model.bfloat16()(tokens)):
        assert (rounded - exact).norm() < 0.05 * exact.norm()


def test_it_compiles_as_one_graph_in_a_step(dense, tokens):
    model = pympo.to_network(dense)
    torch.compiler.reset()
    compiled, exact = torch.compile(model, backend="eager", fullgraph=True), model(tokens)
    with cached_weights(model):
        assert_close(compiled(tokens), exact)


def test_a_stored_sample_opens():
    folder = Path(__file__).parents[1] / "formats" / "model-2-network"
    recorded = json.loads((folder / "expected.json").read_text())
    logits = pympo.load(folder)(torch.tensor([recorded["ids"]]))[0, -1]
    assert logits.tolist() == pytest.approx(recorded["logits"], abs=1e-5)


def test_fitting_with_room_for_every_tile_is_exact(dense, tokens):
    assert_close(pympo.to_network(dense, "chain", chi=99)(tokens), dense(tokens))


def test_a_rate_changes_a_nodes_size_and_not_the_weights(dense):
    def fitted(**rates):
        nodes = {"matrix": "row column", "gain": "block row"}
        layer = pympo.to_network(dense, Network(nodes, stack="block", gains="gain", rates=rates))
        return layer.blocks[0].mlp.up.weight, layer.blocks[0].mlp.up.form.stack.nodes[1]

    (weight, gain), (same, faster) = fitted(), fitted(gain=4.0)
    assert_close((same, 4 * faster), (weight, gain))


def test_targets_choose_the_layers(dense):
    model = pympo.to_network(dense, targets="mlp.*")
    kinds = {weight.name: weight.kind for weight in find_weights(model)}
    assert {name for name in kinds if kinds[name] == "network"} == {n for n in kinds if "mlp" in n}


def test_healing_brings_a_fitted_network_closer(dense, tokens):
    fitted = pympo.to_network(dense)
    healed = pympo.heal(fitted, dense, [tokens], steps=20)
    assert count_parameters(healed) == count_parameters(fitted)
    errors = [(each(tokens) - dense(tokens)).norm() for each in (healed, fitted)]
    assert errors[0] < 0.8 * errors[1]


def test_refusals_name_the_remedy(dense):
    shared = pympo.to_network(dense)
    with pytest.raises(InputError, match="decompress first"):
        pympo.to_network(shared)
    with pytest.raises(InputError, match="two or more"):
        pympo.to_network(nn.Sequential(nn.Linear(4, 4)))
    with pytest.raises(InputError, match="leave chi out"):
        pympo.to_network(dense, "shared", chi=2)
    with pytest.raises(InputError, match="leave budget out"):
        pympo.heal(shared, dense, [torch.zeros(1, 8, dtype=torch.long)], steps=5, budget=2000)


@pytest.mark.parametrize("architecture", ["GPT2", "T5"])
def test_a_hugging_face_model_saves_and_loads_as_its_own_class(architecture):
    transformers = pytest.importorskip("transformers", reason="needs the extra hf")
    inputs = {"input_ids": torch.randint(20, (2, 6))}
    if architecture == "GPT2":
        sizes = {"n_embd": 16, "n_layer": 3, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
        dense = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=20, **sizes))
    else:
        sizes = {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 3, "num_heads": 2}
        dense = transformers.T5ForConditionalGeneration(
            transformers.T5Config(vocab_size=20, **sizes)
        )
        inputs["decoder_input_ids"] = inputs["input_ids"]
    exact = pympo.to_network(dense.eval(), "chain", chi=99)
    assert_close(exact(**inputs).logits, dense(**inputs).logits, atol=1e-4, rtol=0)

    small = pympo.to_network(dense, "chain", chi=4)
    assert len(slices_by_stack(small)) == (1 if architecture == "GPT2" else 2)
    pympo.save(small, "ours")
    small.save_pretrained("theirs")
    state = pytest.importorskip("safetensors.torch").load_file("theirs/model.safetensors")
    for loaded in (pympo.load("ours"), pympo.load_state_dict(copy.deepcopy(dense), state)):
        assert type(loaded) is type(dense) and count_parameters(loaded) == count_parameters(small)
        assert torch.equal(loaded(**inputs).logits, small(**inputs).logits)


def test_a_description_loads_however_its_numbers_are_spelled(dense, tokens):
    network = Network({"a": "row r", "b": "r column"}, rates={"a": 2})
    pympo.save(model := pympo.to_network(dense, network, chi=2), "model")
    assert torch.equal(pympo.load("model")(tokens), model(tokens))


@pytest.mark.parametrize("name", BONDS)
def test_weights_that_are_all_zero_can_learn(name):
    dense = nn.Sequential(*(nn.Linear(4, 4) for _ in range(3)))
    for layer in dense:
        nn.init.zeros_(layer.weight)
    model = pympo.to_network(dense, name, BONDS[name])
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    assert not model[2].weight.any()
    model(torch.ones(4)).sum().backward()
    optimiser.step()
    assert model[2].weight.abs().max() > 1e-3


@pytest.mark.parametrize("change", [nn.Module.half, lambda block: block.requires_grad_(False)])
def test_blocks_that_differ_cannot_share_nodes(dense, change):
    change(dense.blocks[1])
    with pytest.raises(InputError, match="make them agree"):
        pympo.to_network(dense)
