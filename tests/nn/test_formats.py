import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import Bands, Dense, GaugeFixedMPO, LowRank, WeightFormat, single_row
from pympo.nn.weights import find_weights, replace
from pympo.tensor.layout import Layout

LAYOUT = Layout(23, 12, (2, 3, 4), (2, 3, 2))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def cores(bonds=(3, 4)):
    return [torch.randn(shape, dtype=torch.float64) for shape in LAYOUT.core_shapes(bonds)]


FACTORS = {
    "plain": lambda factor: factor,
    "zero": torch.zeros_like,
    "deficient": lambda factor: factor[:, :1].expand_as(factor),
    "huge channels": lambda factor: factor * torch.logspace(4, -4, len(factor))[:, None],
    "falling": lambda factor: factor * torch.logspace(0, -12, factor.shape[1]),
}


@pytest.mark.parametrize("shape", [(90, 60), (60, 90), (60, 60)])
@pytest.mark.parametrize("spoil", FACTORS.values(), ids=FACTORS)
def test_low_rank_is_its_factors_with_small_coefficients(shape, spoil):
    left, right = spoil(torch.randn(shape[0], 25)), spoil(torch.randn(shape[1], 25)).T
    form, W = LowRank.from_factors(left, right), left @ right
    assert count_parameters(form) == LowRank.size(shape, 25) == 25 * sum(shape) - 25**2
    assert form.coefficients.abs().max() <= 1.03
    assert (form.matrix() - W).norm() <= 1e-5 * W.norm()
    assert (form.bfloat16().matrix() - W).norm() <= 1e-2 * W.norm()


@pytest.mark.parametrize(("bonds", "clamped"), [((3, 4), (3, 4)), ((9, 2), (4, 2))])
@pytest.mark.parametrize("scale", [1, 0])
def test_chain_is_its_cores(bonds, clamped, scale):
    chain = [scale * core for core in cores(bonds)]
    form = GaugeFixedMPO.from_cores(chain, (23, 12))
    assert_close(form.matrix(), pympo.to_matrix(chain, (23, 12)))
    assert (form.bonds, count_parameters(form)) == (clamped, GaugeFixedMPO.size(LAYOUT, clamped))


def test_a_chain_of_one_site():
    core = torch.randn(1, 5, 7, 1)
    form = WeightFormat.restore(GaugeFixedMPO.from_cores([core], (5, 7)).state_dict())
    assert_close(form.matrix(), core[0, :, :, 0])


def table():
    forms = [
        Dense(torch.randn(4, 12)),
        LowRank.from_factors(torch.randn(20, 3), torch.randn(3, 12)),
        LowRank.from_factors(torch.randn(5, 3), torch.randn(3, 12)),
        GaugeFixedMPO.from_cores(cores(), (23, 12)).float(),
    ]
    return Bands(torch.randperm(52).split([4, 20, 5, 23]), forms)


def test_bands_put_each_row_where_it_was_named():
    rows = torch.randperm(9).split([4, 5])
    matrix = torch.randn(9, 3)
    assert torch.equal(Bands(rows, [Dense(matrix[ids]) for ids in rows]).matrix(), matrix)


def test_every_band_has_a_gradient_whatever_the_ids():
    form = table()
    form.rows(torch.tensor([0])).sum().backward()
    assert all(parameter.grad is not None for parameter in form.parameters())


def changed(tensor, value):
    return tensor.flatten().index_fill(0, torch.tensor(1), value).view_as(tensor)


DAMAGE = {
    "repeated": lambda tensor: changed(tensor, tensor.flatten()[0]),
    "negative": lambda tensor: changed(tensor, -1),
    "too large": lambda tensor: changed(tensor, 10**6),
    "short": lambda tensor: tensor[1:],
    "real": lambda tensor: tensor.float(),
    "missing": None,
}
INDICES = ["places", "bands.1.in_order", "bands.2.out_order", "bands.3.pivots", "bands.3.sizes"]


@pytest.mark.parametrize("name", INDICES)
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_index_is_refused_and_changes_nothing(name, damage):
    model = nn.Sequential(nn.Embedding(52, 12))
    state = {f"0.form.{key}": tensor for key, tensor in table().state_dict().items()}
    index = state.pop(f"0.form.{name}")
    if damage:
        state[f"0.form.{name}"] = damage(index)
    with pytest.raises(pympo.InputError, match=r"^0: .*damaged"):
        pympo.load_state_dict(model, state)
    assert type(model[0]) is nn.Embedding


def test_torch_loading_checks_the_index_too():
    form, other = table(), table()
    form.load_state_dict(other.state_dict())
    assert torch.equal(form.matrix(), other.matrix())
    with pytest.raises(pympo.InputError, match="damaged"):
        form.load_state_dict(other.state_dict() | {"places": torch.zeros_like(form.places)})


@pytest.mark.parametrize("path", ["auto", "direct", "dense"])
@pytest.mark.parametrize("kind", ["chain", "low rank"])
def test_a_gauged_layer_is_an_mpo_linear(kind, path):
    layer = nn.Linear(12, 23).double()
    form = GaugeFixedMPO.from_cores(cores(), (23, 12))
    if kind == "low rank":
        form = LowRank.from_factors(torch.randn(23, 3), torch.randn(3, 12))
    layer, x = replace(layer, {find_weights(layer)[0]: form}), torch.randn(5, 12).double()
    layer.path = path
    assert_close(layer(x), layer.to_linear()(x))
    assert_close(pympo.to_matrix(layer.cores, (23, 12)), layer.weight)
    layout = Layout(23, 12, layer.out_modes, layer.in_modes)
    assert [core.shape for core in layer.cores] == layout.core_shapes(layer.bonds)
    plain = nn.Sequential(pympo.MPOLinear(chi=1, **vars(layout))).double()
    plain.load_state_dict(nn.Sequential(layer).state_dict())
    assert_close(plain(x), layer(x))
    layer.reset_parameters()
    assert not torch.allclose(plain(x), layer(x))
    nn.Sequential(layer).load_state_dict(plain.state_dict())
    assert_close(plain(x), layer(x))
    with pytest.raises(pympo.PympoError, match="free_gauge"):
        layer.cores = nn.ParameterList(layer.cores)


def test_large_inputs_become_pivots():
    left, right = torch.randn(40, 4), torch.randn(4, 20)
    scales = torch.ones(20).index_fill(0, torch.tensor([5, 11]), 300)
    form = LowRank.from_factors(left, right, scales)
    assert {5, 11} <= set(form.in_order[:4].tolist())
    torch.testing.assert_close(form.matrix(), left @ right, rtol=0, atol=1e-3)


@pytest.mark.parametrize("has_kernel", [True, False])
@pytest.mark.parametrize("threads", [1, 2, 4])
@pytest.mark.parametrize(("shape", "rank"), [((42, 20), 7), ((20, 42), 7), ((42, 20), 20)])
def test_one_row_in_bfloat16(monkeypatch, has_kernel, threads, shape, rank):
    bags, embedding_bag = [], torch.embedding_bag
    monkeypatch.setattr(single_row, "_HAS_KERNEL", has_kernel)
    monkeypatch.setattr(single_row, "_LARGEST_ON_ONE_THREAD", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(torch, "embedding_bag", lambda *a: bags.append(a) or embedding_bag(*a))
    factors = torch.randn(shape[0], rank), torch.randn(rank, shape[1])
    form = LowRank.from_factors(*factors, for_dtype=torch.bfloat16).bfloat16()
    x, bias = torch.randn(1, 1, 2 * shape[1]).bfloat16()[..., ::2], torch.randn(shape[0]).bfloat16()
    with torch.inference_mode():
        y = form.multiply(x, bias)
    assert len(bags) == has_kernel * (2 if rank < shape[1] else 1)
    exact = x.double() @ form.double().matrix().T + bias
    assert (y.dtype, y.shape) == (torch.bfloat16, exact.shape)
    assert (y - exact).norm() < 2**-7 * exact.norm()
