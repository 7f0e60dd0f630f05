from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close

from pympo import MPOLinear
from pympo.nn.discovery import count_parameters
from pympo.picogpt.batches import CorpusWindows, Text
from pympo.system.devices import Workers
from pympo.training.adaptation import adapt_bonds
from pympo.training.bond_scoring import BondScorer
from pympo.training.bonds import find_bonds
from pympo.training.fit import Job, fit
from pympo.training.monitor import Monitor
from pympo.training.objectives import NextToken
from pympo.training.optimisers import Optimiser
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer


@pytest.fixture(params=["muon", "adamw"])
def trainer(request, tiny_model):
    tiny_model.blocks[0].mlp.up = MPOLinear(12, 48, 3, out_modes=(3, 4, 4), dtype=torch.float64)
    recipe = Recipe(optimiser=request.param, warmup=0, budget=count_parameters(tiny_model))
    trainer = Trainer(tiny_model, recipe, NextToken())
    trainer.step([tuple(torch.randint(7, (2, 4, 8)))])
    return trainer


def test_sorting_and_growing_keep_the_function_and_the_moments(trainer):
    tokens = torch.randint(7, (2, 8))
    before = trainer.model(tokens)
    bonds = find_bonds(trainer.model, trainer.optimiser)
    for bond in bonds:
        bond.sort()
        old = {
            kind: m.clone() for kind, m in trainer.optimiser.moments(bond.right).items() if m.ndim
        }
        bond.grow(torch.Generator())
        assert old
        assert_close({kind: trainer.optimiser.moments(bond.right)[kind][:-1] for kind in old}, old)
    assert_close(trainer.model(tokens), before, rtol=0, atol=1e-12)
    trainer.step([(tokens, tokens)])
    assert all(bond.size == 4 and bond.right[-1].any() for bond in bonds)


def test_the_budget_leaves_a_layer_that_does_not_matter(trainer):
    mlp = trainer.model.blocks[1].mlp
    mlp.up.bias.data.fill_(-1e3)  # no unit ever fires
    for _ in range(3):
        trainer.adapt_bonds([tuple(torch.randint(7, (2, 8, 8)))])
        assert count_parameters(trainer.model) <= trainer.recipe.budget
    assert mlp.up.bonds == mlp.down.bonds == (1,)
    assert max(bond.size for bond in find_bonds(trainer.model, trainer.optimiser)) > 3


def test_a_model_over_its_budget_is_pruned_gradually(tiny_model):
    tiny_model.blocks[1].mlp.up.bias.data.fill_(-1e3)
    sizes = [count_parameters(tiny_model)]
    recipe = Recipe(steps=10, warmup=0, budget=sizes[0] - 400)
    tokens = Text.of_characters(torch.randint(7, (200,)), tiny_model.config.context, 7)
    text = CorpusWindows(tiny_model, tokens, recipe, Workers(), seed=0)
    job = Job("", tiny_model, text.after, NextToken(), recipe, bond_batches=text.for_bonds)
    fit(job, monitor=Monitor(lambda _: sizes.append(count_parameters(tiny_model))))
    assert sizes[0] > sizes[2] > sizes[3] > recipe.budget >= sizes[-1] > recipe.budget - 100
    assert tiny_model.blocks[1].mlp.down.bonds == (1,)


@pytest.mark.parametrize(
    ("budget", "steps", "message"), [(500, 20, "every bond at 1"), (1_500, 1, "raise --steps")]
)
def test_a_budget_that_pruning_cannot_reach(cli, tiny_flags, budget, steps, message):
    assert message in cli.error(
        "train", "--chi", 4, *tiny_flags, "--budget", budget, "--steps", steps
    )


def test_a_student_follows_its_teacher_against_the_text(tiny_model):
    teacher, tokens = deepcopy(tiny_model), torch.randint(6, (4, 8))
    teacher.head.bias.data[6] = 100
    trainer = Trainer(tiny_model, Recipe(warmup=0, learning_rate=0.05), NextToken(teacher, 0.75))
    for _ in range(30):
        trainer.step([(tokens, tokens)])
    taught = tiny_model(tokens).softmax(-1)[..., 6].mean().item()
    assert taught == pytest.approx(0.75, abs=0.1)


def test_pruning_spares_a_saturated_softmax_though_it_has_no_gradient():
    class TwoPaths(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.sharp, self.faint = MPOLinear(16, 16, 2), MPOLinear(16, 16, 2)

        def forward(self, tokens):
            x = torch.eye(16)[tokens]
            return 5 * (1e6 * self.sharp(x)).softmax(-1) + 0.01 * self.faint(x)

    model = TwoPaths()
    budget, windows = count_parameters(model) - 1, torch.randint(16, (4, 33))
    scorer = BondScorer(model, NextToken(), [(windows, windows)], Workers())
    adapt_bonds(model, Optimiser(model, Recipe()), scorer, budget, 1, seed=0)
    assert (model.sharp.bonds, model.faint.bonds) == ((2,), (1,))
