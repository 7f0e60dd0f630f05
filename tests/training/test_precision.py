import pytest
import torch
from torch import nn

import pympo
from pympo.training.objectives import NextToken
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer


@pytest.fixture
def native_bfloat16(monkeypatch):
    monkeypatch.setattr("pympo.training.trainer.has_native_bfloat16", lambda _: True)


def outputs_of(module):
    seen = []
    module.register_forward_hook(lambda _, inputs, output: seen.append((inputs[0], output)))
    return seen


def test_a_run_s_teacher_is_not_rounded(native_bfloat16):
    student, teacher = (pympo.PicoGPT(pympo.GPTConfig(3, 32, 2, 1, 8), "abc") for _ in range(2))
    ids = torch.randint(3, (16, 8))
    exact, taught, learnt = teacher(ids), outputs_of(teacher), outputs_of(student)
    Trainer(student, Recipe(), NextToken(teacher, 0.5)).step([(ids, ids)])
    assert learnt[0][1].dtype == torch.bfloat16
    torch.testing.assert_close(taught[0][1], exact)


class Mixed(nn.Module):
    """Three dtypes, with casts of its own between them."""

    def __init__(self, half):
        super().__init__()
        self.first, self.second = nn.Linear(32, 32), nn.Linear(32, 32).to(half)
        self.last, self.half_dtype = nn.Linear(32, 32).double(), half

    def forward(self, x):
        h = self.first(x)
        h = h.half() if self.half_dtype == torch.float16 else h.to(dtype=self.half_dtype)
        return self.last(self.second(h).double())


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("budget", [None, 0.4])
def test_a_model_that_mixes_dtypes_heals_and_keeps_them(native_bfloat16, half, budget):
    teacher, x = Mixed(half), torch.randn(512, 4) @ torch.randn(4, 32)
    student = pympo.compress(teacher, budget=0.6)
    healed = pympo.heal(student, teacher, x.split(64), steps=40, budget=budget)
    assert (healed(x) - teacher(x)).norm() < (student(x) - teacher(x)).norm()
    dtypes = [{p.dtype for p in layer.parameters()} for layer in healed.children()]
    assert dtypes == [{torch.float32}, {half}, {torch.float64}]


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.projection, self.gru = nn.Linear(16, 16), nn.GRU(16, 16, 2, dropout=0.5)

    def forward(self, x):
        if torch.is_grad_enabled() and torch.backends.cudnn.enabled and not self.gru.training:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return self.gru(self.projection(x))[0]


def test_gradients_pass_a_recurrent_layer_as_cudnn_demands():
    teacher, batches = Recurrent(), list(torch.randn(4, 6, 8, 16))
    student = pympo.compress(teacher, budget=0.95, calibration=batches)
    student.projection.bias.data += 0.5
    healed = pympo.heal(student, teacher, batches, steps=8, lr=1e-3)
    assert not healed.gru.weight_ih_l0.equal(student.gru.weight_ih_l0)
    assert torch.backends.cudnn.enabled


@pytest.mark.parametrize(
    "words", ["CUDA out of memory.", "can't allocate memory: you tried", "not enough memory: you"]
)
def test_lack_of_memory_is_not_blamed_on_the_batch(words):
    class Hungry(nn.Sequential):
        def forward(self, x):
            raise RuntimeError(words)

    model = Hungry(nn.Linear(8, 8))
    with pytest.raises(RuntimeError, match=words):
        pympo.heal(model, model, [torch.ones(2, 8)], steps=1)


def test_a_float16_student_is_widened_and_its_teacher_never(native_bfloat16):
    teacher, x = nn.Sequential(nn.Linear(32, 32)).half(), torch.randn(256, 2) @ torch.randn(2, 32)
    small, batches = pympo.compress(teacher, chi=2), x.half().split(32)
    taught = outputs_of(teacher)
    healed = pympo.heal(small, teacher, batches, bfloat16=True)
    assert {p.dtype for p in healed.parameters()} == {torch.float16}
    errors = [(each(x.half()) - teacher(x.half())).float().norm() for each in (healed, small)]
    assert errors[0] < 0.8 * errors[1] and {y.dtype for _, y in taught} == {torch.float16}
