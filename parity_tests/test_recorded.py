"""Python against the vectors recorded from both generations of PicoGPT.jl. No Julia is needed."""

from dataclasses import replace

import pytest

from pympo.bridge import network, recorded
from pympo.bridge.network import compare_network
from pympo.nn.swap import decompose_layers

generations = pytest.mark.parametrize("generation", ["0.1", "0.2"])


def statuses(checks):
    return {check.name: check.status for check in checks}


@generations
def test_logits_loss_gradients_greedy_text_and_shapes(generation):
    checks = list(recorded.check_network(generation))
    assert [check for check in checks if check.status != "passed"] == []
    assert max(check.tolerance for check in checks) == 1e-12
    assert {"dense: logits", "MPO: every gradient", "default size: 810,049 parameters"} < set(
        statuses(checks)
    )


def test_25_adamw_steps():
    assert [check.status for check in recorded.check_training()] == ["passed"] * 3


def test_a_checkpoint_written_by_julia():
    assert [check.status for check in recorded.check_checkpoint()] == ["passed"] * 2


@generations
def test_mistakes_are_caught(generation, spoil):
    model = recorded.recorded_model(generation)
    decompose_layers(model, chi=1_000)
    found = statuses(compare_network(spoil(model), recorded.recorded_observation(generation)))
    assert found["MPO: logits"] == found["MPO: loss"] == found["MPO: every gradient"] == "failed"


def test_a_missing_weight_is_caught():
    seen = recorded.recorded_observation("0.2")
    del seen.gradients["bout"]
    found = statuses(compare_network(recorded.recorded_model(), seen))
    assert found["dense: weight names and shapes"] == "failed"
    assert found["dense: every gradient"] == "not run"


@pytest.mark.parametrize(
    "change", [{"clip": 0.0}, {"decay_vectors": True}, {"final_learning_rate": 0.0}]
)
def test_another_optimiser_is_caught(change, monkeypatch):
    monkeypatch.setattr(network, "ADAMW", replace(network.ADAMW, **change))
    assert statuses(recorded.check_training())["25 AdamW steps: weights"] == "failed"
