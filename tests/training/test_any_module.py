from copy import deepcopy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from pympo import InputError, MPOLinear
from pympo.nn.discovery import count_parameters
from pympo.system.devices import Workers
from pympo.training import muon
from pympo.training.adaptation import size_at_bond_one
from pympo.training.batches import in_passes
from pympo.training.bond_scoring import BondScorer
from pympo.training.bonds import find_bonds, free_bonds
from pympo.training.distillation import DistillationLoss
from pympo.training.objectives import divergence
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer


class Regressor(nn.Module):
    """It has keyword arguments, dropout and a layer that it never uses."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(MPOLinear(16, 16, 4), nn.Dropout(0.2), MPOLinear(16, 16, 4))
        self.unused = nn.Linear(2, 2)

    def forward(self, x, scale):
        return scale * self.layers(x)


@pytest.fixture
def passes():
    return in_passes({"x": torch.randn(10, 16), "scale": 2.0}, rows=4)


def trainer_of(student, teacher, **recipe):
    recipe = Recipe(steps=20, warmup=0, learning_rate=0.03, bfloat16=False, **recipe)
    return Trainer(student, recipe, DistillationLoss(teacher, F.mse_loss))


def test_any_module_learns_and_is_pruned(passes):
    student, teacher = Regressor(), Regressor()
    budget, unused = count_parameters(student) - 64, student.unused.weight.clone()
    trainer, generator, losses = (
        trainer_of(student, teacher, budget=budget),
        torch.get_rng_state(),
        [],
    )
    for _ in range(20):
        if trainer.bonds_are_due:
            trainer.adapt_bonds(passes)
        losses.append(trainer.step(passes).loss)
    assert losses[-1] < losses[0] / 2 and count_parameters(student) <= budget
    assert student.unused.weight.equal(unused)
    assert student.training and teacher.training and torch.get_rng_state().equal(generator)


def test_resuming_repeats_the_dropout(passes):
    teacher = Regressor()
    first = trainer_of(Regressor(), teacher)
    first.step(passes)
    second = trainer_of(deepcopy(first.model), teacher)
    second.resume(1, first.optimiser.state())
    assert [first.step(passes) for _ in "ab"] == [second.step(passes) for _ in "ab"]
    assert_close(first.model.state_dict(), second.model.state_dict(), rtol=0, atol=0)


def test_judging_is_without_dropout(passes):
    trainer = trainer_of(Regressor(), Regressor())
    bond = find_bonds(trainer.model, trainer.optimiser)[0]
    bond.right.data[-1] = 0
    scorer = BondScorer(trainer.model, trainer.objective, passes, Workers())
    scorer.take_reference()
    assert scorer.importance(bond, 1) == 0 < scorer.importance(bond, 2)


KEY = "layers.0.cores.0/momentum"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: s.update(other=s.pop(KEY)), f"lacks '{KEY}' and has an unknown 'other'"),
        (lambda s: s.pop("layers.0.bias/step"), "lacks 'layers.0.bias/step'"),
        (lambda s: s.clear(), "lacks"),
        (lambda s: s.update(extra=s[KEY]), "unknown 'extra'"),
        (lambda s: s.update({KEY: s[KEY].flatten()}), f"'{KEY}' is .*, not"),
        (lambda s: s[KEY].fill_(torch.nan), f"'{KEY}' holds impossible"),
    ],
)
def test_a_damaged_state_is_refused_by_name(passes, damage, message):
    trainer = trainer_of(Regressor(), Regressor())
    trainer.step(passes)
    damage(state := trainer.optimiser.state())
    with pytest.raises(InputError, match=message):
        trainer.resume(1, state)


def test_shared_and_frozen_bonds():
    a, twin, b, cousin, frozen = layers = nn.ModuleList(MPOLinear(16, 16, 4) for _ in range(5))
    twin.cores, cousin.cores[0] = a.cores, b.cores[0]
    frozen.requires_grad_(False)
    assert [tuple(map(id, pair)) for pair in free_bonds(layers)] == [tuple(map(id, a.cores))]
    assert count_parameters(layers) - size_at_bond_one(layers) == 3 * 32


def test_passes_are_even_and_shared_evenly():
    assert [len(part) for part in in_passes(torch.zeros(24), rows=8, workers=2)] == [6] * 4
    assert [len(part) for part in in_passes(torch.zeros(3), rows=8, workers=4)] == [1] * 3


def test_divergence_allows_masked_classes():
    logits = torch.tensor([[0.0, 0.0, -torch.inf]], requires_grad=True)
    value = divergence(logits, torch.tensor([[0.0, -torch.inf, -torch.inf]]))
    value.backward()
    assert value.item() == pytest.approx(0.693147) and logits.grad.isfinite().all()


def test_a_large_matrix_is_orthogonalised_like_a_small_one(monkeypatch):
    gradient = torch.randn(1, 24, 80) * 0.7 ** torch.arange(24)[:, None]
    directly = muon.orthogonalise(gradient)
    monkeypatch.setattr(muon, "_LARGE", 8)
    torch.testing.assert_close(muon.orthogonalise(gradient), directly, rtol=0, atol=2e-3)
