import signal
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import pympo
from pympo.nn.discovery import count_parameters
from pympo.store.checkpoint import read_checkpoint
from pympo.training.distillation import healing_recipe
from pympo.training.objectives import divergence

FORMATS = Path(__file__).parents[1] / "formats"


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
        seen.append((ours - theirs).square().mean().item())
        return (ours - theirs).square().mean()

    pympo.heal(teacher, teacher, iter(batches), steps=1, loss=loss)
    assert set(seen) == {0}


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
    assert read_checkpoint(Path("saved")).step == 8
    resumed = pympo.heal(*arguments, checkpoint="saved")
    assert_close(resumed.state_dict(), pympo.heal(*arguments).state_dict(), rtol=0, atol=0)
    with pytest.raises(pympo.InputError, match="differs in batches"):
        pympo.heal(*arguments[:2], batches[1:], *arguments[3:], checkpoint="saved")
    with pytest.raises(pympo.InputError, match="differs in student"):
        pympo.heal(pympo.compress(teacher, chi=9), *arguments[1:], checkpoint="saved")


def test_a_checkpoint_knows_its_loss_and_what_was_frozen(teacher, batches):
    def heal(power):
        def loss(ours, theirs):
            return (ours - theirs).abs().pow(power).mean() + 1e-2 * torch.rand(())

        return pympo.heal(student, teacher, batches, steps=3, loss=loss, checkpoint="saved")

    student = pympo.compress(teacher, chi=2)
    assert_close(heal(2).state_dict(), heal(2).state_dict(), rtol=0, atol=0)
    with pytest.raises(pympo.InputError, match="differs in loss"):
        heal(1)
    student[0].requires_grad_(False)
    with pytest.raises(pympo.InputError, match="differs in which parameters are frozen"):
        heal(2)


def test_a_teacher_with_other_tokens_is_refused(tiny_model):
    with pytest.raises(pympo.InputError, match="different tokens"):
        pympo.heal(tiny_model, pympo.PicoGPT(tiny_model.config, "tuvwxyz"))


@pytest.mark.parametrize("sample", ["healing-2/healing", "healing-3/checkpoint"])
def test_a_stored_checkpoint_opens(sample):
    stored = read_checkpoint(FORMATS / f"{sample}.safetensors")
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


@pytest.mark.filterwarnings("ignore:.*It was pruned")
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
    monkeypatch.setattr("pympo.api.healer.healing_recipe", with_long_memory)
    assert short < 0.2 * error()


def test_a_worse_result_is_announced_and_not_returned(teacher, batches):
    student = pympo.compress(teacher, budget=0.8, calibration=batches)
    with pytest.warns(UserWarning, match="held-out batches.* kept as it was"):
        kept = pympo.heal(student, teacher, batches, steps=8, lr=3.0)
    assert kept is not student
    assert_close(kept.state_dict(), student.state_dict(), rtol=0, atol=0)


def test_pruning_that_costs_accuracy_is_announced(teacher, batches):
    student = pympo.compress(teacher, chi=12, calibration=batches)
    with pytest.warns(UserWarning, match="pruned to"):
        healed = pympo.heal(student, teacher, batches, steps=4, budget=0.12)
    assert count_parameters(healed) <= 0.12 * count_parameters(teacher)


@pytest.mark.parametrize(
    ("kind", "rows", "held_out"),
    [(list, 8, 16), (iter, 8, 16), (DataLoader, 8, 16), (list, 160, 20), (DataLoader, 80, 20)],
)
def test_the_rows_that_check_the_result_are_never_trained_on(kind, rows, held_out):
    teacher, x, seen = nn.Linear(16, 16), torch.randn(160, 16), {True: set(), False: set()}
    student = nn.Sequential(nn.Linear(16, 16))
    student.register_forward_pre_hook(
        lambda _, inputs: seen[torch.is_grad_enabled()].update(inputs[0][:, 0].tolist())
    )
    given = DataLoader(x, rows) if kind is DataLoader else kind(x.split(rows))
    pympo.heal(student, teacher, given, steps=40, lr=0.01)
    trained, checked = seen[True], seen[False]
    assert (len(checked), len(trained | checked), trained & checked) == (held_out, 160, set())


@pytest.mark.parametrize(
    "kind", [lambda x: [x.numpy()], lambda x: DataLoader(x, 8, True), lambda x: iter(x.split(8))]
)
def test_a_finished_checkpoint_is_only_for_its_own_request(teacher, batches, kind):
    def heal(x, **options):
        return pympo.heal(student, teacher, kind(x), steps=3, checkpoint="saved", **options)

    student = pympo.compress(teacher, chi=2)
    first = heal(batches[0])
    assert_close(heal(batches[0]).state_dict(), first.state_dict(), rtol=0, atol=0)
    with pytest.raises(pympo.InputError, match="differs in batches"):
        heal(batches[1])
    with pytest.raises(pympo.InputError, match="differs in lr"):
        heal(batches[0], lr=1e-4)


@pytest.mark.parametrize("switch", [None, False, True])
def test_autocast_is_for_the_student_and_only_when_asked(teacher, batches, switch, monkeypatch):
    def loss(ours, theirs):
        if ours.requires_grad:
            seen.add((ours.dtype, theirs.dtype))
        return (ours - theirs).square().mean()

    monkeypatch.setattr("pympo.training.trainer.has_native_bfloat16", lambda _: True)
    student, seen = pympo.compress(teacher, chi=2), set()
    pympo.heal(student, teacher, batches, steps=4, loss=loss, bfloat16=switch)
    assert seen == {(torch.bfloat16 if switch else torch.float32, torch.float32)}
