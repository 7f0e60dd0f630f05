import pytest

from pympo import GPTConfig, InputError
from pympo.nn.discovery import count_parameters
from pympo.study.grid import PRESETS, Grid, narrow_config
from pympo.text.corpus import read_corpus


@pytest.fixture
def corpus(corpus_file):
    return read_corpus(str(corpus_file))


def test_the_paper_preset_is_the_papers_study(corpus):
    trials = Grid(**PRESETS["paper"]).trials(corpus)
    steps = {trial.name: trial.settings.recipe.steps for trial in trials}
    assert steps == {
        "paper-dense-seed0": 2000,
        **{f"paper-mpo{chi}-seed0": 2000 for chi in (4, 8, 16, 32)},
        **{f"paper-finetuned{chi}-seed0": 500 for chi in (4, 8, 16, 32)},
    }
    assert {trial.source.name for trial in trials if trial.source} == {trials[0].name}


@pytest.mark.parametrize("chi", [4, 8, 16, 32])
def test_baselines_are_nearly_as_large_as_the_mpo_model_and_no_larger(corpus, chi):
    trials = Grid(chis=(chi,), baselines=("narrow", "low-rank")).trials(corpus)
    mpo, narrow, low_rank = (trial.settings.fresh_model(corpus.alphabet) for trial in trials)
    size = count_parameters(mpo)
    assert 0.99 * size < count_parameters(narrow) <= size
    one_rank = (count_parameters(low_rank) - 10_000) / low_rank.head.bonds[0]
    assert size - one_rank < count_parameters(low_rank) <= size
    assert low_rank.blocks[0].mlp.up.out_modes == (512, 1)


def test_a_narrow_model_keeps_the_proportions():
    narrow = narrow_config(GPTConfig(), 179_009)
    assert (narrow.width, narrow.heads, narrow.layers) == (60, 4, 4)
    assert narrow.mlp_width == pytest.approx(4 * 60, rel=0.1)


def test_every_run_has_a_plain_name_of_its_own(corpus):
    flags = {"targets": ("mlp.*", "head"), "micro_batch": 2}
    grid = Grid((4, 4, 8), True, seeds=(0, 1), learning_rates=(1e-3, 1e-2), flags=flags)
    names = [trial.name for trial in grid.trials(corpus)]
    assert len(set(names)) == len(names) == 3 * 2 * 2
    assert names[0] == "tuned-dense-lr0.001-seed0"
    assert not set("".join(names)) & set("*,/")


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (Grid(dense=True, baselines=("narrow",)), "Name the bonds"),
        (Grid(chis=(1,), baselines=("low-rank",)), "No low-rank model"),
        (Grid(chis=(4,), baselines=("narrow",), flags={"heads": 64}), "No dense model"),
        (Grid(chis=(4,), finetune_steps=7), "needs --workflow finetune"),
        (Grid(chis=(4,), flags={"targets": ("nothing",)}), "matches no linear layer"),
    ],
)
def test_impossible_grids(corpus, grid, message):
    with pytest.raises(InputError, match=message):
        grid.trials(corpus)
