from math import log, prod

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from pympo import (
    InputError,
    MPOLinear,
    bond_entropies,
    bond_spectra,
    decompose,
    round_mpo,
    to_matrix,
    tt_svd,
)


@st.composite
def problems(draw):
    """A float64 matrix and modes for it, on one to four sites."""
    sites = draw(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=4))
    out_modes, in_modes = zip(*sites, strict=True)
    generator = torch.Generator().manual_seed(draw(st.integers(0, 99)))
    W = torch.randn(prod(out_modes), prod(in_modes), dtype=torch.float64, generator=generator)
    return W, out_modes, in_modes


def bonds(cores):
    return [core.shape[0] for core in cores[1:]]


def error(W, cores):
    return float((W - to_matrix(cores, W.shape)).norm())


@given(problems())
def test_exact_without_truncation(problem):
    cores = tt_svd(*problem)
    assert [core.shape[1:3] for core in cores] == list(zip(*problem[1:], strict=True))
    assert_close(to_matrix(cores), problem[0])


@given(problems(), st.integers(1, 6))
def test_error_meets_the_bound(problem, chi):
    result = decompose(*problem, chi=chi)
    assert all(bond <= chi for bond in bonds(result.cores))
    assert error(problem[0], result.cores) == pytest.approx(result.error_bound, abs=1e-10)


@given(problems(), st.floats(0, 1))
def test_tolerance_is_kept(problem, tol):
    assert error(problem[0], tt_svd(*problem, tol=tol)) <= tol * problem[0].norm() + 1e-10


def test_the_tighter_of_chi_and_tol_decides():
    problem = torch.randn(64, 64), (8, 8), (8, 8)
    (by_tol,) = bonds(tt_svd(*problem, tol=0.5))
    assert error(problem[0], tt_svd(*problem, chi=by_tol - 1)) > 0.5 * problem[0].norm()
    assert bonds(tt_svd(*problem, chi=60, tol=0.5)) == [by_tol]
    assert bonds(tt_svd(*problem, chi=3, tol=0.5)) == [3]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_kronecker_product_has_bond_one(dtype):
    W = torch.kron(torch.randn(2, 3, dtype=dtype), torch.randn(5, 4, dtype=dtype))
    cores = tt_svd(W, (2, 5), (3, 4), chi=4)
    assert bonds(cores) == [1]
    assert_close(to_matrix(cores), W)


def test_zero_matrix():
    cores = tt_svd(torch.zeros(8, 8), (2, 2, 2), (2, 2, 2), tol=0.1)
    assert (bonds(cores), bond_entropies(cores)) == ([1, 1], [0, 0])
    assert not to_matrix(cores).any()


def test_padding_is_zero():
    W = torch.randn(7, 5).double()
    assert_close(to_matrix(tt_svd(W, (2, 4), (3, 2))), torch.nn.functional.pad(W, (0, 1, 0, 1)))


def test_large_float16_weights_do_not_overflow():
    W = torch.full((64, 64), 30_000.0, dtype=torch.float16)
    assert_close(to_matrix(tt_svd(W, (8, 8), (8, 8))), W, rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("W", "options", "message"),
    [
        (torch.full((4, 4), torch.nan), {}, "NaN"),
        (torch.full((4, 4), torch.inf), {}, "infinite"),
        (torch.ones(4, 4, dtype=torch.int64), {}, "floating-point"),
        (torch.ones(16), {}, "matrix"),
        (torch.ones(4, 4), {"tol": -1}, "relative error"),
        (torch.ones(4, 4, device="meta"), {"tol": 0.1}, "meta"),
    ],
)
def test_bad_input(W, options, message):
    with pytest.raises(InputError, match=message):
        tt_svd(W, (2, 2), (2, 2), **options)


@given(problems(), st.integers(1, 5), st.none() | st.floats(0.01, 0.9))
def test_rounding_equals_tt_svd(problem, chi, tol):
    rounded = round_mpo(tt_svd(*problem), chi, tol)
    assert_close(to_matrix(rounded), to_matrix(tt_svd(*problem, chi, tol)))


def test_spectra_are_those_of_the_unfoldings():
    cores = [torch.randn(s).double() for s in [(1, 2, 3, 4), (4, 3, 2, 5), (5, 4, 2, 1)]]
    tensor = torch.einsum("aijb,bklc,cmnd->ijklmn", *cores)
    for spectrum, rows, bond in zip(bond_spectra(cores), (6, 36), (4, 5), strict=True):
        assert_close(spectrum, torch.linalg.svdvals(tensor.reshape(rows, -1))[:bond])


def test_entropy_of_the_identity_and_of_the_swap_gate():
    identity = torch.eye(4).double()
    assert bond_entropies(tt_svd(identity, (2, 2), (2, 2))) == pytest.approx([0], abs=1e-12)
    assert bond_entropies(tt_svd(identity[[0, 2, 1, 3]], (2, 2), (2, 2))) == pytest.approx([log(4)])


@pytest.mark.parametrize("function", [to_matrix, round_mpo])
def test_mismatched_bonds_are_refused(function):
    with pytest.raises(InputError, match="no MPO"):
        function([torch.ones(1, 2, 2, 3), torch.ones(2, 2, 2, 1)])


def test_spectra_of_a_matrix_or_a_layer_are_those_of_its_unfolding():
    dense = torch.nn.Linear(16, 16, dtype=torch.float64)
    unfolding = dense.weight.detach().view(4, 4, 4, 4).transpose(1, 2).reshape(16, 16)
    expected = torch.linalg.svdvals(unfolding)
    mpo = MPOLinear.from_linear(dense, chi=16)
    for operator in (dense, dense.weight, dense.weight.detach().numpy(), mpo, mpo.cores):
        assert_close(bond_spectra(operator), [expected])
    p = expected.square() / expected.square().sum()
    assert bond_entropies(dense) == pytest.approx([-float(p @ p.log())])


@pytest.mark.parametrize("function", [bond_spectra, bond_entropies, round_mpo])
@pytest.mark.parametrize(
    "argument", [torch.zeros(999, 2, 2), torch.tensor(1.0), torch.nn.ReLU(), "cores", None, [1]]
)
def test_what_is_no_operator_is_refused_briefly(function, argument):
    with pytest.raises(InputError) as error:
        function(argument)
    assert len(str(error.value)) < 400
