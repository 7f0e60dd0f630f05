from math import log
from pathlib import Path

import pytest
import torch
from torch import nn

import pympo
from pympo.study import spectra
from pympo.study.spectra import measure_spectra
from pympo.tensor.layout import choose_layout


def layer_of(matrix):
    layer = nn.Linear(*matrix.shape[::-1], dtype=matrix.dtype)
    layer.weight.data = matrix
    return layer


def measured(matrix, tol=0.1, **options):
    return measure_spectra(nn.Sequential(layer_of(matrix)), tol, **options).layers[0]


def error_at(matrix, layer, chi):
    cores = pympo.tt_svd(matrix, layer.out_modes, layer.in_modes, chi)
    return (matrix - pympo.to_matrix(cores, matrix.shape)).norm() / matrix.norm()


def kronecker():
    return torch.kron(torch.randn(8, 8), torch.randn(8, 8))


@pytest.mark.parametrize("tol", [0.1, 0.5])
@pytest.mark.parametrize("shape", [(64, 48), (61, 37), (512, 128)])
def test_the_bond_and_the_rank_are_what_the_error_needs(shape, tol):
    matrix = torch.randn(shape) * torch.rand(shape[1]) ** 3
    layer = measured(matrix, tol)
    assert error_at(matrix, layer, layer.chi) <= tol
    if shape == (64, 48):  # with one bond and no padding, the bound is exact
        assert error_at(matrix, layer, layer.chi - 1) > tol
    sigma = torch.linalg.svdvals(matrix)
    assert sigma[layer.rank :].norm() <= tol * sigma.norm() < sigma[layer.rank - 1 :].norm()
    assert layer.entropies == pytest.approx(pympo.bond_entropies(matrix), abs=1e-4)


def test_the_random_entropy_is_pages():
    (found,) = measured(torch.eye(128)).random_entropies  # a cut of 64 against 256
    assert found == pytest.approx(log(64) - 64 / (2 * 256), abs=0.01)


def test_each_kind_of_matrix_gets_its_verdict():
    matrices = kronecker(), torch.randn(64, 2) @ torch.randn(2, 64), torch.randn(64, 64)
    model = nn.Sequential(*map(layer_of, matrices))
    product, thin, noise = measure_spectra(model, 0.1).layers
    assert (product.suits, product.chi, product.mpo_parameters) == ("mpo", 1, 127)
    assert (thin.suits, thin.rank, thin.low_rank_parameters) == ("low-rank", 2, 252)
    assert noise.suits == "neither"
    for targets, answer in (("0", "suit these"), (None, "suit only a part"), ("[12]", "do not")):
        assert measure_spectra(model, 0.1, targets).verdict().startswith(f"MPOs {answer}")


def test_other_modes_can_reveal_structure():
    matrix = torch.kron(torch.randn(16, 4), torch.randn(4, 16))
    assert measured(matrix).chi > 1
    assert measured(matrix, modes="0=16,4:4,16").chi == 1
    assert len(measured(matrix, sites=3).entropies) == 2


@pytest.mark.parametrize("scale", [0, 1e-30, 1e30])
def test_extreme_weights_give_finite_answers(scale):
    layer = measured((scale * kronecker().sign()).bfloat16())
    assert (layer.chi, layer.entropies) == (1, pytest.approx([0], abs=1e-4))


def test_an_mpo_keeps_its_modes_and_low_rank_gets_the_default_ones():
    mpo = pympo.MPOLinear(64, 64, 3, out_modes=(4, 4, 4))
    thin = pympo.MPOLinear(64, 64, 3, out_modes=(64, 1), in_modes=(1, 64))
    first, second = measure_spectra(nn.Sequential(mpo, thin), 1e-3).layers
    assert (first.out_modes, first.chi) == ((4, 4, 4), 3)
    assert first.entropies == pytest.approx(pympo.bond_entropies(mpo))
    assert (second.out_modes, second.rank) == ((8, 8), 3)


def test_it_draws_one_random_matrix_for_each_layout_and_none_of_the_users(monkeypatch):
    drawn, draw = [], spectra._random_spectra
    monkeypatch.setattr(spectra, "_random_spectra", lambda each: drawn.append(each) or draw(each))
    model = nn.Sequential(nn.Linear(9, 9), nn.Linear(9, 9), nn.Embedding(20, 9))
    state = torch.get_rng_state()
    measure_spectra(model, 0.1)
    assert drawn == [choose_layout(9, 9), choose_layout(20, 9)]
    assert torch.equal(torch.get_rng_state(), state)


def test_a_layers_name_is_no_formula_in_the_figure():
    model = nn.ModuleDict({r"$\nonsense$": nn.Linear(4, 4)})
    measure_spectra(model, 0.1).write_figure(Path("figure.PDF"))
    assert Path("figure.PDF").read_bytes().startswith(b"%PDF")


def test_the_command_prints_a_table_a_verdict_and_json(cli):
    command = "info", "shakespeare-chi16", "--spectra", "--target", "0.mlp.*"
    report, text = cli.json(*command), cli(*command).stdout
    up, down = report["layers"]
    assert (up["name"], up["suits"], down["shape"]) == ("blocks.0.mlp.up", "mpo", [128, 512])
    assert f"{up['entropies'][0]:.2f} {up['entropies'][1]:.2f}" in text
    assert " ".join(text.split()).endswith(report["verdict"])
    other = cli.json(*command, "--modes", "up=16,32:8,16", "--sites", 4, "--tol", 0.5)
    assert [len(layer["out_modes"]) for layer in other["layers"]] == [2, 4]
    assert other["tol"] == 0.5


def test_the_figure_replaces_nothing_unasked(cli):
    command = "info", "shakespeare-chi16", "--spectra", "--target", "head", "--figure"
    Path("mine.png").write_bytes(b"mine")
    assert "--force" in cli.error(*command, "mine.png")
    assert Path("mine.png").read_bytes() == b"mine"
    cli.json(*command, "mine.png", "--force")
    assert Path("mine.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--figure new/a.png", "--figure concerns the spectra"),
        ("--target head", "--target concerns the spectra"),
        ("--spectra --figure new/a.txt", ".png or .pdf"),
        ("--spectra --tol nan", "between 0 and 1"),
        ("--spectra --figure new/a.png --target nothing", "matches no"),
        ("--spectra --modes head=2,2:2,2", "65 × 128"),
    ],
)
def test_bad_flags_are_refused_and_leave_nothing(cli, flags, message):
    assert message in cli.error("info", "shakespeare-chi16", *flags.split())
    assert not Path("new").exists()
