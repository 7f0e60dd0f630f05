"""Python against the vectors recorded from both generations of PicoGPT.jl. No Julia is needed."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F

import pympo
from pympo.julia import picogpt_checks
from pympo.julia.picogpt_checks import Observation, compare_network
from pympo.julia.report import TOLERANCE
from pympo.nn.conversion import decompose_layers
from pympo.picogpt.files.julia_names import dense_weights, weight_table

generations = pytest.mark.parametrize("generation", ["0.1", "0.2"])


def statuses(checks):
    return {check.name: check.status for check in checks}


@generations
def test_logits_loss_gradients_greedy_text_and_shapes(generation):
    checks = list(picogpt_checks.check_recorded_network(generation))
    assert [check for check in checks if check.status != "passed"] == []
    assert max(check.tolerance for check in checks) == 1e-12
    assert {"dense: logits", "MPO: every gradient", "default size: 810,049 parameters"} < set(
        statuses(checks)
    )


def test_25_adamw_steps():
    assert [check.status for check in picogpt_checks.check_recorded_training()] == ["passed"] * 3


def test_a_checkpoint_written_by_julia():
    assert [check.status for check in picogpt_checks.check_recorded_checkpoint()] == ["passed"] * 2


@generations
def test_mistakes_are_caught(generation, spoil):
    model = picogpt_checks.recorded_model(generation)
    decompose_layers(model, chi=1_000)
    found = statuses(compare_network(spoil(model), picogpt_checks.recorded_observation(generation)))
    assert found["MPO: logits"] == found["MPO: loss"] == found["MPO: every gradient"] == "failed"


@pytest.fixture
def long_model(model):
    model.config = replace(model.config, context=768)
    model.head.cores[0].data *= 10
    return model


@pytest.fixture
def long_observation(long_model, monkeypatch):
    """What a correct port gives whose positional frequencies differ from ours in the last bit."""

    def positional_code(length, width, like):
        frequencies = 1e4 ** (-torch.arange(0, width, 2).double() / width)
        angles = torch.outer(torch.arange(length).double(), frequencies * (1 + 2**-52))
        return torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(1)

    config, tokens = long_model.config, torch.randint(5, (1, 769))
    inputs, targets = tokens[:, :-1], tokens[:, 1:]
    port = pympo.PicoGPT.from_state_dict(config, long_model.alphabet, dense_weights(long_model))
    with monkeypatch.context() as patch:
        patch.setattr("pympo.picogpt.model.positional_code", positional_code)
        logits = port(inputs)
    loss = F.cross_entropy(logits[0], targets[0])
    loss.backward()
    gradients = {
        w.julia_names["0.2"]: torch.from_numpy(w.to_julia(port.get_parameter(w.name).grad))
        for w in weight_table(config)
    }
    shapes = {name: tuple(gradient.shape) for name, gradient in gradients.items()}
    text = pympo.generate(port, "é", 2, temperature=0)
    results = shapes, logits, loss.item(), gradients, "é", text
    return Observation("a port", "0.2", inputs, targets, *results)


def test_rounding_passes_at_a_long_context(long_model, long_observation):
    checks = {check.name: check for check in compare_network(long_model, long_observation)}
    assert checks["MPO: logits"].difference > TOLERANCE
    assert {check.status for check in checks.values()} == {"passed"}


def test_mistakes_are_caught_at_a_long_context(long_model, long_observation, spoil):
    found = statuses(compare_network(spoil(long_model), long_observation))
    assert found["MPO: logits"] == found["MPO: loss"] == found["MPO: every gradient"] == "failed"


def test_a_missing_weight_is_caught():
    seen = picogpt_checks.recorded_observation("0.2")
    del seen.gradients["bout"]
    found = statuses(compare_network(picogpt_checks.recorded_model(), seen))
    assert found["dense: weight names and shapes"] == "failed"
    assert found["dense: every gradient"] == "not run"


@pytest.mark.parametrize(
    "change", [{"clip": 0.0}, {"decay_vectors": True}, {"final_learning_rate": 0.0}]
)
def test_another_optimiser_is_caught(change, monkeypatch):
    monkeypatch.setattr(picogpt_checks, "ADAMW", replace(picogpt_checks.ADAMW, **change))
    assert statuses(picogpt_checks.check_recorded_training())["25 AdamW steps: weights"] == "failed"
