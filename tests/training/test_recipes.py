import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, LinearLR, SequentialLR

from pympo import GPTConfig, InputError
from pympo.data.alphabet import Alphabet
from pympo.picogpt.initialisation import fresh_model
from pympo.picogpt.model import positional_code
from pympo.training.recipes import RECIPES, default_recipe

PAPER, TUNED = RECIPES["paper"], RECIPES["tuned"]


def test_both_recipes_see_the_same_tokens():
    assert {256 * r.steps * r.batch_size for r in RECIPES.values()} == {16_384_000}


def test_only_the_tuned_recipe_decays_a_large_dense_model_more():
    assert default_recipe("tuned", 810_049).weight_decay > TUNED.weight_decay
    assert default_recipe("tuned", 179_009) == default_recipe("tuned", None) == TUNED
    assert default_recipe("paper", 810_049) == PAPER


def test_the_paper_schedule_is_torchs_warm_up_and_cosine():
    optimiser = torch.optim.SGD([torch.zeros(1)], PAPER.learning_rate)
    rise = LinearLR(optimiser, 1 / PAPER.warmup, total_iters=PAPER.warmup - 1)
    fall = CosineAnnealingLR(optimiser, PAPER.steps - PAPER.warmup)
    schedule = SequentialLR(optimiser, [rise, fall], [PAPER.warmup - 1])
    for step in range(1, PAPER.steps):
        assert PAPER.learning_rate_at(step) == pytest.approx(schedule.get_last_lr()[0], abs=1e-12)
        optimiser.step()
        schedule.step()


def test_the_tuned_schedule_is_a_trapezium():
    rates = torch.tensor([TUNED.learning_rate_at(s) for s in range(TUNED.steps + 1)], dtype=float)
    assert (rates[0], rates.max(), rates[-1]) == (0, TUNED.learning_rate, rates[-2] / 2)
    assert (rates[:-1].diff(n=2).abs() > 1e-12).sum() == 2  # the corners


@pytest.mark.parametrize("recipe", RECIPES.values())
def test_steps_rescale_the_schedule(recipe):
    short = recipe.adjusted(steps=recipe.steps // 10)
    for step in range(1, short.steps):
        assert short.learning_rate_at(step) == pytest.approx(recipe.learning_rate_at(10 * step))


@pytest.mark.parametrize("steps", [1, 2, 3, 100])
@pytest.mark.parametrize("recipe", RECIPES.values())
def test_no_step_has_a_rate_of_zero(recipe, steps):
    short = recipe.adjusted(steps=steps)
    assert min(map(short.learning_rate_at, range(1, steps + 1))) > 0
    if steps > 1:
        assert short.adjusted(final_learning_rate=1e-5).learning_rate_at(steps) == 1e-5


@pytest.mark.parametrize("chi", [None, 16])
def test_tuned_heads_start_by_looking_nearby(chi):
    model = fresh_model(GPTConfig(vocab_size=9), Alphabet("abcdefghi"), chi, TUNED, seed=0)
    block = model.blocks[0]
    h = model.embedding(torch.randint(9, (256,)))
    x = block.attention_norm(h + positional_code(256, 128, like=h))
    q, k = block.attention.query(x)[-1, :32], block.attention.key(x)[:, :32]
    assert (k @ q / 32**0.5).softmax(0)[-4:].sum() > 10 * 4 / 256
    assert chi is None or block.attention.query.bonds == (chi,)


def test_paper_initialisation():
    alphabet = Alphabet("".join(map(chr, range(65))))
    model = fresh_model(GPTConfig(), alphabet, 16, PAPER, seed=0)
    assert model.embedding.weight.std().item() == pytest.approx(0.02, rel=0.05)
    core = model.blocks[0].mlp.down.cores[1]
    assert core.std().item() == pytest.approx(512**-0.25 * 16 ** (-1 / 3), rel=0.05)


@pytest.mark.parametrize("change", [{"learning_rate": float("nan")}, {"warmup": 9_000}])
def test_bad_hyperparameters(change):
    with pytest.raises(InputError):
        TUNED.adjusted(**change)
