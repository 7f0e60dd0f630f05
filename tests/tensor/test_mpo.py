"""`pympo.MPO` against dense arithmetic, against closed forms at 60 sites, and its gradients."""

from math import log, prod
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

import pympo
from pympo import MPO, InputError, MPOEmbedding, MPOLinear, PympoError

DOUBLES = [torch.float64, torch.complex128]


def random_mpo(out_modes, in_modes, chi, dtype=torch.float64, shape=None):
    bonds = [1, *[chi] * (len(out_modes) - 1), 1]
    sizes = zip(bonds, out_modes, in_modes, bonds[1:], strict=False)
    return MPO([torch.randn(size, dtype=dtype) for size in sizes], shape)


def trainable(A):
    return [core.clone().requires_grad_() for core in A.cores]


def dense(A):
    """By the definition, one site after another."""
    W = A.cores[0][0]
    for core in A.cores[1:]:
        W = torch.einsum("ija,aklb->ikjlb", W, core).flatten(2, 3).flatten(0, 1)
    return W[: A.shape[0], : A.shape[1], 0]


@st.composite
def triples(draw):
    """A and B of one shape, and C to multiply them by; real or complex, and mostly padded."""
    sites = draw(st.lists(st.tuples(*[st.integers(1, 3)] * 3), min_size=1, max_size=4))
    modes = list(zip(*sites, strict=True))
    m, n, k = (max(1, prod(each) - draw(st.integers(0, 2))) for each in modes)
    torch.manual_seed(draw(st.integers(0, 99)))
    return [
        random_mpo(*sides, draw(st.integers(1, 3)), draw(st.sampled_from(DOUBLES)), shape)
        for sides, shape in ((modes[:2], (m, n)), (modes[:2], (m, n)), (modes[1:], (n, k)))
    ]


def assert_same(actual, expected):
    actual = actual.to_matrix() if isinstance(actual, MPO) else actual
    assert_close(actual.cdouble(), expected.cdouble())


@given(triples())
def test_the_algebra_is_that_of_the_matrices(mpos):
    A, B, C = mpos
    a, b, c = (dense(each).cdouble() for each in mpos)
    assert_same(A + B, a + b)
    assert_same(sum([A, -B, A]) - A, a - b)
    assert_same(2.5j * A / 0.01, 250j * a)
    for product in (A @ C, A @ c, a @ C, A @ c.numpy(), a.numpy() @ C):
        assert_same(product, a @ c)
    assert_same(A @ c[:, 0], a @ c[:, 0])
    assert_same(a[0] @ C, a[0] @ c)
    assert_same(A @ torch.stack([c, 2 * c]), a @ torch.stack([c, 2 * c]))
    assert_same(A.T, a.T)
    assert_same(A.H @ B, a.mH @ b)
    assert_same(A.dot(B), (a.conj() * b).sum())
    assert_same(A.norm(), a.norm())
    assert_same(A.H.round(), a.mH)


@given(triples(), st.floats(0.05, 0.9))
def test_rounding_keeps_its_tolerance_whatever_the_padding_holds(mpos, tol):
    A = mpos[0] + mpos[1]
    assert (dense(A) - dense(A.round(tol=tol))).norm() <= (tol + 1e-12) * dense(A).norm()


@pytest.mark.parametrize("dtype", DOUBLES)
def test_rounding_and_spectra_are_those_of_tt_svd(dtype):
    modes = (2, 3, 2, 2), (3, 2, 2, 2)
    A = random_mpo(*modes, 4, dtype)
    W = dense(A)
    result = pympo.decompose(W, *modes, chi=2)
    assert_close(A.round(2).to_matrix(), pympo.to_matrix(result.cores))
    assert float((A - A.round(2)).norm()) == pytest.approx(result.error_bound)
    assert_close(MPO.from_matrix(W[:-1].numpy(), *modes).to_matrix(), W[:-1])
    s = torch.linalg.svdvals(W.reshape(6, 4, 6, 4).transpose(1, 2).reshape(36, 16))[:4]
    assert_close(A.spectra()[1], s)
    assert_close(A.entropies()[1], torch.special.entr(s**2 / (s**2).sum()).sum())


@pytest.mark.parametrize(
    "factor", [3, 3.0, np.float64(3), np.float32(3), np.int64(3), np.array(3.0), torch.tensor(3)]
)
def test_any_scalar_scales_from_either_side_and_keeps_the_dtype(factor):
    A = random_mpo((2, 2), (2, 2), 2, torch.float32)
    for scaled in (factor * A, A * factor, 9 * A / factor):
        assert_close(scaled.to_matrix(), 3 * dense(A))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_large_product_is_the_same_with_and_without_gradients(dtype):
    A, B = (random_mpo((2, 3, 2), (2, 3, 2), chi, dtype) for chi in (21, 19))
    tracked = MPO(trainable(A)).H @ B
    assert tracked.cores[1].numel() > 2**20 and tracked.cores[1].requires_grad
    assert_close((A.H @ B).cores, tracked.cores)
    assert_close(dense(A.H @ B), dense(A).mH @ dense(B), rtol=0, atol=0.01)


def test_results_do_not_change_with_their_operands():
    A = random_mpo((2, 2, 2), (2, 2, 2), 2)
    results = [-A, 1 * A, A - A / 2, A @ A, A.round(), A.clone()]
    before = [dense(each) for each in results]
    for core in A.cores:
        core.zero_()
    assert_close([dense(each) for each in results], before)


def test_arrays_of_any_kind_are_cores():
    X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, 1j], [-1j, 0]])[::-1, ::-1]
    X.flags.writeable = False
    assert_close(
        pympo.to_matrix([X[None, ..., None], Y[None, ..., None]]), torch.tensor(np.kron(X, Y))
    )
    assert MPO([torch.tensor(X)[None, ..., None]]).dtype == torch.float32
    half = random_mpo((2, 2), (2, 2), 2, torch.bfloat16)
    assert (half.round().dtype, (half + half.to(torch.float64)).dtype) == (
        half.dtype,
        torch.float64,
    )


@pytest.mark.parametrize(("sites", "entry"), [(60, 1.0), (60, 1e4), (60, 1e-4), (300, 2.0)])
def test_long_chains_in_float32_neither_overflow_nor_underflow(sites, entry):
    """A = ⊗ (entry · 1) and B = ⊗ (entry · X) are orthogonal, and have the same norm."""
    A, B = (MPO([entry * P.view(1, 2, 2, 1)] * sites) for P in (torch.eye(2), 1 - torch.eye(2)))
    norm = float(A.cores[0].double().norm()) ** sites
    S = A + B + A + B
    assert float(S.norm()) / norm == pytest.approx(8**0.5)
    assert S.entropies().tolist() == pytest.approx([log(2)] * (sites - 1))
    assert (S.spectra()[30][:2] / norm).tolist() == pytest.approx([2, 2])
    rounded = S.round()
    assert set(rounded.bonds) == {2} and (rounded - S).norm() < 1e-4 * norm
    unit = rounded / rounded.norm()
    assert float(unit.dot(A)) / norm == pytest.approx(0.5**0.5, rel=1e-4)
    assert float((unit @ unit).norm()) * 2 ** (sites / 2) == pytest.approx(2**0.5, rel=1e-4)


def test_entropies_and_rounding_need_no_norm_that_float64_can_hold():
    A = random_mpo([2] * 60, [2] * 60, 3)
    huge = MPO([1e20 * core for core in A.cores])
    assert huge.norm() == torch.inf
    assert_close(huge.entropies(), A.entropies())
    assert (MPO([core / 1e20 for core in huge.round().cores]) - A).norm() < 1e-12 * A.norm()


def test_the_norm_of_a_small_difference_keeps_its_digits():
    A, B = (random_mpo([2] * 60, [2] * 60, 3) for _ in "AB")
    A, B = A / A.norm(), B / B.norm()
    assert float((A + 1e-11 * B - A).norm()) == pytest.approx(1e-11, rel=1e-3, abs=0)


def test_zero():
    zero = 0 * random_mpo((2, 2, 2), (2, 2, 2), 3)
    assert (zero.norm(), zero.entropies().tolist(), zero.round(tol=0.1).bonds) == (
        0,
        [0, 0],
        (1, 1),
    )
    assert random_mpo((3,), (2,), 1).entropies().shape == (0,)


FUNCTIONS = {
    "norm": lambda A: A.norm(),
    "dot": lambda A: (A.H @ A).dot(A.T @ A.conj()),
    "normalised": lambda A: (A / A.norm()) @ torch.ones(A.shape[1]),
    "entropies": lambda A: A.entropies(),
    "spectra": lambda A: torch.cat(A.spectra()),
    "round": lambda A: A.round(2).to_matrix(),
    "round of A + A": lambda A: (A + A).round().to_matrix(),
    "entropies of A + A": lambda A: (A + A).entropies(),
    "from_matrix": lambda A: MPO.from_matrix(A.to_matrix(), A.out_modes, A.in_modes, 2).to_matrix(),
}


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients_match_finite_differences(name, dtype):
    cores = trainable(random_mpo((2, 3, 2), (2, 2, 2), 3, dtype))
    assert gradcheck(lambda *c: FUNCTIONS[name](MPO(c, (11, 7))), cores, fast_mode=True)


def test_gradients_are_right_at_equal_singular_values():
    swap = MPO.from_matrix(torch.eye(4).double()[[0, 2, 1, 3]], (2, 2), (2, 2))
    for name in ("entropies", "round of A + A", "norm"):
        assert gradcheck(lambda *c, name=name: FUNCTIONS[name](MPO(c)), trainable(swap))
    cores = trainable(swap)  # a cut through equal values has no derivative, but must not be NaN
    gradients = torch.autograd.grad(MPO(cores).round(2).to_matrix().sum(), cores)
    assert all(gradient.abs().max() < 10 for gradient in gradients)


@pytest.mark.parametrize("vanish", [lambda A: A - A, lambda A: 0 * A])
def test_gradients_are_finite_at_zero(vanish):
    cores = trainable(random_mpo((2, 2, 2), (2, 2, 2), 2))
    Z = vanish(MPO(cores))
    loss = Z.norm() + Z.entropies().sum() + Z.round().to_matrix().sum()
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(loss, cores))


def test_the_gradient_of_a_normalised_chain_needs_no_square_of_its_norm():
    A = random_mpo([2] * 60, [2] * 60, 2)
    cores = trainable(MPO([1e3 * core for core in A.cores]))
    huge = MPO(cores)
    assert huge.norm() > 1e200
    (gradient,) = torch.autograd.grad((huge / huge.norm()).dot(A / A.norm()), cores[0])
    assert gradient.abs().max() < 1e-12  # the overlap is at its maximum


def test_torch_func_works_and_second_derivatives_raise():
    cores = pympo.tt_svd(torch.randn(4, 4).double(), (2, 2), (2, 2))
    ours = torch.func.grad(lambda c: MPO(c).norm())(cores)
    assert_close(ours, torch.func.grad(lambda c: pympo.to_matrix(c).norm())(cores))
    with pytest.raises(PympoError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda c: MPO([c, cores[1]]).norm(), cores[0])


def test_the_functions_take_an_mpo_and_round_mpo_keeps_gradients():
    A = MPO(trainable(random_mpo((2, 3), (3, 2), 3)), (5, 6))
    assert_close(pympo.to_matrix(A), dense(A))
    assert_close(pympo.round_mpo(A, 2).to_matrix(), A.round(2).to_matrix())
    assert_close(pympo.bond_spectra(A), A.spectra())
    assert pympo.bond_entropies(A) == pytest.approx(A.entropies().tolist())
    assert gradcheck(lambda *c: pympo.to_matrix(pympo.round_mpo(c, 2)), A.cores, fast_mode=True)


SQUARE, WIDE = random_mpo((2, 3), (2, 3), 2), random_mpo((3, 2), (3, 3), 2)
LONG = random_mpo([2] * 60, [2] * 60, 1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: MPO([]), "no MPO"),
        (lambda: MPO([torch.ones(2, 2, 2, 1)]), "no MPO"),
        (lambda: MPO(torch.ones(4, 4)), "no MPO"),
        (lambda: MPO([np.full((1, 1, 1, 1), "a")]), "holds no numbers"),
        (lambda: MPO(SQUARE.cores, (7, 6)), "at least 7"),
        (lambda: MPO(SQUARE.cores, (0, 6)), "from 1 up"),
        (lambda: MPO(SQUARE.cores, 6), r"\(rows, columns\)"),
        (lambda: MPO([SQUARE.cores[0], SQUARE.cores[1].to("meta")]), "cpu and meta"),
        (lambda: SQUARE + SQUARE.to("meta"), "cpu and meta"),
        (lambda: SQUARE.to("meta").round(), "meta device"),
        (lambda: SQUARE + WIDE, r"6 × 9 with modes \(3, 2\) × \(3, 3\)"),
        (lambda: SQUARE.dot(MPO(SQUARE.cores, (5, 6))), "same shape and modes"),
        (lambda: SQUARE @ WIDE, "modes that match"),
        (lambda: WIDE @ torch.ones(6), "must have size 9"),
        (lambda: np.ones((6, 9)) @ WIDE, "must have size 6"),
        (lambda: SQUARE * SQUARE, "use @"),
        (lambda: np.ones(6) * SQUARE, "use @"),
        (lambda: SQUARE.round(0), "from 1 up"),
        (lambda: SQUARE.round(tol=-1), "relative error"),
        (lambda: (SQUARE * torch.nan).round(), "NaN"),
        (lambda: LONG.to_matrix(), r"2\^60 × 2\^60 matrix does not fit"),
        (lambda: pympo.to_matrix(LONG.cores[:20]), "does not fit"),
        (lambda: (A := random_mpo([2] * 3, [2] * 3, 999, torch.half)) @ A, "round its factors"),
        (lambda: MPOLinear.from_cores(WIDE, torch.ones(9)), "6 outputs"),
    ],
)
def test_mistakes_are_refused(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_lists_of_cores_do_not_pass_for_sums():
    cores = pympo.tt_svd(torch.randn(4, 4), (2, 2), (2, 2))
    computed = pympo.compress(torch.nn.Linear(16, 16), budget=0.5).cores
    for chain in (cores, pympo.round_mpo(cores), computed):
        for joined in (chain + chain, 2 * chain):
            with pytest.raises(InputError, match="several MPOs"):
                pympo.to_matrix(joined)
    torch.save(cores, "cores.pt")
    assert_close(torch.load("cores.pt", weights_only=True), cores)
    A, B = MPO(cores, (3, 4)), MPO(cores)
    assert_close(A.kron(B).to_matrix(), torch.kron(dense(A).contiguous(), dense(B).contiguous()))
    with pytest.raises(InputError, match="exactly its shape"):
        B.kron(A)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MPOLinear(11, 67, 3),
        lambda: MPOEmbedding(67, 11, 3),
        lambda: MPOEmbedding(67, 11, 3, padding_idx=23),
        lambda: pympo.compress(torch.nn.Linear(16, 24), budget=0.5),
    ],
)
def test_a_layers_mpo_is_its_weight(make):
    layer = make()
    assert_close(layer.mpo.to_matrix(), layer.weight)
    ours, expected = (
        torch.autograd.grad(W.norm(), layer.weight_parameters()) for W in (layer.mpo, layer.weight)
    )
    assert_close(ours, expected)
    for kind in (MPOLinear, MPOEmbedding):
        assert_close(kind.from_cores(layer.mpo).weight, layer.weight)


@pytest.mark.parametrize("dtype", DOUBLES)
def test_a_layer_from_cores_trains_copies_of_them(dtype):
    A = random_mpo((2, 3), (3, 3), 2, dtype, (5, 8)).H
    x, bias, before = torch.randn(4, 5, dtype=dtype), np.arange(8), dense(A)
    layer = MPOLinear.from_cores(A, bias)
    assert_close(layer(x), x @ before.T + torch.arange(8))
    layer(x).abs().sum().backward()
    torch.optim.SGD(layer.parameters(), lr=0.1).step()
    assert (layer.mpo - A).norm() > 0.1
    assert_close(dense(A), before)


def test_it_shows_its_sizes():
    assert repr(WIDE) == "<MPO 6 × 9, 2 sites, bonds up to 2, 30 parameters, float64>"
    assert "4.24e+28 × 1, 60 sites" in repr(random_mpo([3] * 60, [1] * 60, 1))
    drawing = ElementTree.fromstring(WIDE._repr_html_().replace("<br>", ""))
    assert [text.text for text in drawing.findall(".//{*}text")] == ["3", "3", "2", "2", "3"]
    assert LONG._repr_html_().count("<circle") == 60


def test_complex_cores_do_not_become_real():
    Y = np.array([[0, -1j], [1j, 0]]).reshape(1, 2, 2, 1)
    with pytest.raises(InputError, match="real part"):
        MPO([Y, Y]).to(torch.float64)  # Y ⊗ Y is real, and its cores' real parts are 0
    assert MPO([Y, Y]).to("cpu").to(torch.complex64).to_matrix()[0, 3] == -1


def test_numpys_integers_become_double_precision():
    assert (MPO([np.ones((1, 1, 1, 1), int)]) / 3).to_matrix().item() == pytest.approx(1 / 3, 1e-15)
