import signal
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo.files.healing import read_healing
from pympo.nn.discovery import count_parameters
from pympo.training.distillation import healing_recipe
from pympo.training.objectives import divergence

SAMPLE = Path(__file__).parents[1] / "formats" / "healing-2" / "healing.safetensors"


@pytest.fixture
def teacher():
    return nn.Sequential(nn.Linear(36, 64), nn.Dropout(0.5), nn.Tanh(), nn.Linear(64, 36))


@pytest.fixture
def batches():
    return (torch.randn(512, 4) @ torch.randn(4, 36)).split(64)


def distance(student, teacher, batches):
    x = torch.cat(batches)
    gap = deepcopy(student).eval()(x) - deepcopy(teacher).eval()(x)
    return gap.float().square().mean().item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("size", [{"chi": 6}, {"budget": 0.3}])
def test_the_copy_learns_and_nothing_else_changes(teacher, batches, size, dtype):
    teacher, batches = teacher.to(dtype).requires_grad_(False), [x.to(dtype) for x in batches]
    student = pympo.compress(teacher, **size)
    before = deepcopy([student.state_dict(), teacher.state_dict()])
    healed = pympo.heal(student, teacher, batches)
    assert distance(healed, teacher, batches) < 0.3 * distance(student, teacher, batches)
    assert_close([student.state_dict(), teacher.state_dict()], before, rtol=0, atol=0)
    assert {(p.dtype, p.requires_grad) for p in healed.parameters()} == {(dtype, False)}
    assert all(module.training for model in (healed, teacher) for module in model.modules())


def test_neither_runs_with_dropout(teacher, batches):
    seen = []

    def loss(ours, theirs):
        seen.append((ours - theirs).square().mean())
        return seen[-1]

    pympo.heal(teacher, teacher, iter(batches), steps=1, loss=loss)
    assert seen == [0]


def test_only_logits_may_shift(teacher, batches):
    student = deepcopy(teacher)
    student[3].bias.data += 1
    as_values = pympo.heal(student, teacher, batches)
    as_logits = pympo.heal(student, teacher, batches, logits=True)
    assert distance(as_values, teacher, batches) < 0.5
    assert distance(as_logits, teacher, batches) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("size", [{"chi": 12}, {"budget": 0.8}])
def test_a_budget_prunes_on_the_way(teacher, batches, size):
    healed = pympo.heal(pympo.compress(teacher, **size).eval(), teacher, batches, 20, budget=0.4)
    assert 0.3 < count_parameters(healed) / count_parameters(teacher) <= 0.4
    assert not any(module.training for module in healed.modules())


def test_a_language_model_heals_on_its_own_text(tiny_model, monkeypatch):
    monkeypatch.setattr("pympo.tasks.streams.TOKENS_PER_STEP", 32)
    student, ids = pympo.compress(tiny_model, chi=1), torch.randint(7, (32, 8))
    healed = pympo.heal(student, tiny_model, steps=16)
    assert divergence(healed(ids), tiny_model(ids)) < divergence(student(ids), tiny_model(ids))


@pytest.mark.parametrize("budget", [None, 0.3])
def test_an_interrupted_call_resumes_to_the_bit(teacher, batches, budget):
    def interrupting(steps, _):
        for step in steps:
            if step == 7:
                signal.raise_signal(signal.SIGINT)
            yield step

    arguments = pympo.compress(teacher, chi=10), teacher, batches, 20, budget
    with pytest.raises(KeyboardInterrupt):
        pympo.heal(*arguments, checkpoint="saved", progress=interrupting)
    assert read_healing(Path("saved")).step == 8
    resumed = pympo.heal(*arguments, checkpoint="saved")
    assert_close(resumed.state_dict(), pympo.heal(*arguments).state_dict(), rtol=0, atol=0)
    with pytest.raises(pympo.InputError, match="differs in batches"):
        pympo.heal(*arguments[:2], batches[1:], *arguments[3:], checkpoint="saved")
    with pytest.raises(pympo.InputError, match="differs in student"):
        pympo.heal(pympo.compress(teacher, chi=9), *arguments[1:], checkpoint="saved")


def test_a_stored_checkpoint_opens():
    stored = read_healing(SAMPLE)
    assert (stored.step, stored.request["steps"]) == (3, 3)
    assert pympo.load_state_dict(nn.Linear(8, 8), stored.weights).bonds == (2,)
    assert stored.optimiser["bias/step"] == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"batches": []}, "no batches"),
        ({"batches": None}, "give batches"),
        ({"batches": ["text"]}, "tokenizer"),
        ({"batches": [torch.ones(2, 5)]}, "does not take"),
        ({"steps": 0}, "from 1 up"),
        ({"student": nn.Linear(36, 3)}, "shapes"),
        ({"loss": lambda ours, theirs: ours - theirs}, "one number"),
        ({"budget": 0.1}, "no bonds"),
    ],
)
def test_bad_arguments(teacher, batches, changes, message):
    with pytest.raises(pympo.InputError, match=message):
        pympo.heal(**{"student": teacher, "teacher": teacher, "batches": batches} | changes)


def test_a_student_that_is_nearly_whole_is_not_made_worse(teacher, batches):
    student = deepcopy(teacher)
    student[3].weight.data += 1e-4 * torch.randn(36, 64)
    healed = pympo.heal(student, teacher, batches, steps=20)
    assert distance(healed, teacher, batches) < distance(student, teacher, batches)


def test_a_bare_layer_that_is_pruned_stays_frozen_and_in_half_precision():
    teacher, x = nn.Linear(32, 32).bfloat16().requires_grad_(False), torch.randn(64, 32).bfloat16()
    healed = pympo.heal(pympo.compress(teacher, budget=0.7), teacher, [x], steps=10, budget=0.4)
    assert {(p.dtype, p.requires_grad) for p in healed.parameters()} == {(torch.bfloat16, False)}


def test_a_short_healing_does_not_end_in_its_overshoot(monkeypatch):
    teacher, x = nn.Linear(32, 32), torch.randn(256, 32)
    student = deepcopy(teacher)
    for parameter in student.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)

    def error():
        healed = pympo.heal(student, teacher, [x], steps=32, lr=0.02)
        return (healed(x) - teacher(x)).square().mean()

    def with_long_memory(*arguments):
        return replace(healing_recipe(*arguments), momentum=0.95)

    short = error()
    monkeypatch.setattr("pympo.workflows.heal.healing_recipe", with_long_memory)
    assert short < 0.2 * error()
