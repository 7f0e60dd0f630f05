import pytest
import torch

from pympo import GPTConfig, InputError
from pympo.gpt.model import positional_code
from pympo.runs.initialisation import fresh_model
from pympo.text.alphabet import Alphabet
from pympo.training.recipes import RECIPES, default_recipe

PAPER, TUNED = RECIPES["paper"], RECIPES["tuned"]


def test_both_recipes_see_the_same_tokens():
    assert {256 * r.steps * r.batch_size for r in RECIPES.values()} == {16_384_000}


def test_only_the_tuned_recipe_decays_a_large_dense_model_more():
    assert default_recipe("tuned", 810_049).weight_decay > TUNED.weight_decay
    assert default_recipe("tuned", 179_009) == default_recipe("tuned", None) == TUNED
    assert default_recipe("paper", 810_049) == PAPER


def test_paper_schedule():
    rates = [PAPER.learning_rate_at(step) for step in (1, 100, 1050, 2000)]
    assert rates == pytest.approx([3e-6, 3e-4, 1.5e-4, 0])


def test_tuned_schedule():
    heights = [TUNED.learning_rate_at(s) / TUNED.learning_rate for s in (50, 3200, 5600, 8000)]
    assert heights == pytest.approx([0.5, 1, 0.5, 0])


@pytest.mark.parametrize("recipe", RECIPES.values())
def test_steps_rescale_the_schedule(recipe):
    short = recipe.adjusted(steps=recipe.steps // 10)
    for step in range(1, short.steps + 1):
        assert short.learning_rate_at(step) == pytest.approx(recipe.learning_rate_at(10 * step))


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
