from dataclasses import replace

import pytest

from pympo import GPTConfig, InputError
from pympo.data.corpus import read_corpus
from pympo.nn.discovery import count_parameters
from pympo.study.grid import PRESETS, Grid, narrow_config
from pympo.training.recipes import RECIPES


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
    flags = {"target": ("mlp.*", "head"), "micro_batch": 2}
    grid = Grid((4, 4, 8), dense=True, seeds=(0, 1), learning_rates=(1e-3, 1e-2), flags=flags)
    names = [trial.name for trial in grid.trials(corpus)]
    assert len(set(names)) == len(names) == 3 * 2 * 2
    assert names[0] == "tuned-dense-lr0.001-seed0"
    assert not set("".join(names)) & set("*,/")


def names(corpus, **options):
    everything = {"dense": True, "workflows": ("scratch", "finetune"), "baselines": ("narrow",)}
    return [trial.name for trial in Grid((16,), **everything, **options).trials(corpus)]


@pytest.mark.parametrize(
    "stated",
    [
        {"learning_rates": (0.006,), "finetune_steps": 2000},
        {"flags": {"steps": 8000, "warmup": 100, "width": 128, "mlp_width": 512, "clip": 1}},
    ],
)
def test_stating_a_default_names_the_same_runs(corpus, stated):
    assert names(corpus, **stated) == names(corpus)


def test_a_default_that_follows_other_flags_is_one_too(corpus):
    flags = {"steps": 800, "width": 64}
    derived = {"warmup": 10, "mlp_width": 256}
    assert names(corpus, flags=flags | derived) == names(corpus, flags=flags)
    assert names(corpus, flags=flags | {"warmup": 100})[0] == (
        "tuned-dense-steps800-warmup100-width64-seed0"
    )


def test_a_decay_names_only_the_runs_that_it_changes(corpus):
    assert names(corpus, weight_decays=(0.12,)) == [
        "tuned-dense-weight-decay0.12-seed0",
        "tuned-mpo16-seed0",
        "tuned-narrow16-seed0",
        "tuned-finetuned16-weight-decay0.12-seed0",  # it starts from another dense model
    ]


def test_a_new_default_shows_in_the_name(corpus, monkeypatch):
    monkeypatch.setitem(RECIPES, "tuned", replace(RECIPES["tuned"], learning_rate=0.01))
    assert names(corpus)[1] == "tuned-mpo16-lr0.01-seed0"
    assert names(corpus, learning_rates=(0.006,))[1] == "tuned-mpo16-seed0"


def test_sites_and_the_modes_of_one_pattern_are_axes(corpus):
    modes = "up=8,8,8:4,4,8", "up=16,32:16,8", "head=1,32:16,8"
    found = names(corpus, sites=(2, 3), modes=modes)
    assert len(set(found)) == len(found) == 1 + 3 * 2 * 2  # the dense run is shared
    assert set(names(corpus, sites=(3, 2), modes=modes[::-1])) == set(found)
    assert names(corpus, sites=(3,))[1] == "tuned-mpo16-sites3-seed0"


def test_a_baseline_runs_alone(corpus):
    assert names(corpus, mpo=False) == ["tuned-dense-seed0", "tuned-narrow16-seed0"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (Grid(dense=True, baselines=("narrow",)), "Name the bonds"),
        (Grid(chis=(1,), baselines=("low-rank",)), "No low-rank model"),
        (Grid(chis=(4,), baselines=("narrow",), flags={"heads": 64}), "No dense model"),
        (Grid(chis=(4,), finetune_steps=7), "needs workflow='finetune'"),
        (Grid(dense=True, sites=(2, 3)), "Name the bonds"),
        (Grid(chis=(4,), modes=("up=8,8,8:4,4,8", "up=8,8:4,4")), "is 512 × 128"),
        (Grid(chis=(4,), mpo=False), "nothing to train"),
        (Grid(chis=(4,), flags={"target": ("nothing",)}), "matches no linear layer"),
    ],
)
def test_impossible_grids(corpus, grid, message):
    with pytest.raises(InputError, match=message):
        grid.trials(corpus)
