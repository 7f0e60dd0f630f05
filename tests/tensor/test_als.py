from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pympo import to_matrix, tt_svd
from pympo.compression.config import FINAL_SWEEPS
from pympo.tensor.als import affordable_sweeps, als
from pympo.tensor.layout import choose_layout

LAYOUTS = [((3, 4), (4, 3)), ((2, 3, 2), (2, 2, 3)), ((2, 2, 2, 2), (2, 2, 2, 2)), ((12,), (11,))]


def true_error(W, cores, metric):
    E = W - to_matrix(cores, W.shape)
    return float(torch.trace(E @ metric @ E.T))


@given(st.sampled_from(LAYOUTS), st.integers(1, 4), st.integers(1, 30), st.integers(0, 99))
def test_error_never_rises_even_for_a_singular_metric(modes, chi, samples, seed):
    torch.manual_seed(seed)
    W, x = torch.randn(12, 11).double(), torch.randn(samples, 11).double()
    start = tt_svd(W, *modes, chi=chi)
    cores, errors = als(W, start, x.T @ x, sweeps=5)
    assert all(after <= before + 1e-9 for before, after in pairwise(errors))
    assert errors[0] == pytest.approx(true_error(W, start, x.T @ x), abs=1e-8)
    assert errors[-1] == pytest.approx(true_error(W, cores, x.T @ x), abs=1e-8)


def test_reaches_the_known_optimum_of_low_rank():
    W, S = torch.randn(12, 10).double(), torch.randn(10, 10).double() + 3 * torch.eye(10)
    _, errors = als(W, tt_svd(W, (12, 1), (1, 10), chi=3), S @ S.T, sweeps=50)
    optimum = float(torch.linalg.svdvals(W @ S)[3:].square().sum())
    assert errors[0] > 1.2 * optimum
    assert errors[-1] == pytest.approx(optimum, rel=0.02)


def test_improves_on_tt_svd_without_a_metric():
    W = torch.randn(64, 64)
    _, errors = als(W, tt_svd(W, (4, 4, 4), (4, 4, 4), chi=4), None, sweeps=5)
    assert errors[-1] < 0.995 * errors[0]


def test_only_large_layers_get_fewer_sweeps():
    sweeps = [affordable_sweeps(choose_layout(n, n)) for n in (1_024, 4_096, 16_384)]
    assert sweeps[0] > FINAL_SWEEPS > sweeps[1] > sweeps[2] == 1
