"""What every kind of weight must do, in a table that is tied to a head."""

import copy
import pickle
from functools import partial

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo.nn.cache import cached_weights
from pympo.nn.discovery import count_bytes, count_parameters
from pympo.nn.formats import Dense, PlainCores
from pympo.nn.formats.base import FORMATS, GaugeFixedFormat
from pympo.nn.formats.network_slice import NetworkSlice, Place, Stack
from pympo.nn.weights import find_weights, replace
from pympo.picogpt.decoder import Decoder, decoder_for
from pympo.study.spectra import measure_spectra
from pympo.tensor.networks.description import ADAPTERS, network_of
from pympo.tensor.networks.wiring import Wiring
from tests.format_examples import EXAMPLES, low_rank

ROWS, WIDTH = 23, 12


def network_slice(rows, width, network="chain"):
    wiring = Wiring.of(network_of(network), (1, 2, WIDTH, WIDTH), 2)
    nodes = [torch.randn(shape) for shape in wiring.shapes]
    return NetworkSlice(Stack(wiring, nodes), Place(0, 0, rows, width), torch.tensor(0.25))


MAKERS = EXAMPLES | {
    "dense": lambda *shape: Dense(torch.randn(shape)),
    "wide": low_rank,
    "wide, pivots among the inputs": partial(low_rank, for_dtype=torch.bfloat16),
    "full rank": partial(low_rank, rank=14),
    "network": network_slice,
    "network of low rank": partial(network_slice, network=ADAPTERS["shared"].network),
}
KINDS = {  # its width, its kind and its size
    "dense": (WIDTH, "dense", 23 * 12),
    "cores": (WIDTH, "mpo", 18 + 108 + 36),
    "gauge-fixed": (WIDTH, "mpo", 162 - 9 - 16),
    "low rank": (WIDTH, "low-rank", 3 * 35 - 9),
    "wide": (30, "low-rank", 3 * 53 - 9),
    "wide, pivots among the inputs": (30, "low-rank", 3 * 53 - 9),
    "full rank": (WIDTH, "low-rank", 23 * 12),
    "bands": (WIDTH, "banded", 48 + (3 * 25 - 9) + (18 + 108 + 12 - 9 - 16)),
    "network": (WIDTH, "network", 2 * 12 * 12 + 2 * 2),
    "network of low rank": (WIDTH, "network", 2 * 12 * 2 + 2 * 2 * 2),
    "adapted": (WIDTH, "adapted", 23 * 12 + 162),
    "8 bits": (WIDTH, "dense", 23 * 12),
    "4 bits": (30, "dense", 23 * 30),
    "2 bits": (30, "dense", 23 * 30),
    "rounded cores": (WIDTH, "mpo", 162),
    "codebook": (WIDTH, "codebook", 23 * 2 + 256 * 12),
    "factored": (WIDTH, "low-rank", 23 * 5 + (23 * 2 + 256 * 2) + 7 * 12 + 12),
    "bands in order": (WIDTH, "banded", 48 + 2 * 31),
}


class Tied(nn.Module):
    def __init__(self, width, tied=True):
        super().__init__()
        self.table, self.head = nn.Embedding(ROWS, width), nn.Linear(width, ROWS)
        if tied:
            self.head.weight = self.table.weight

    def forward(self, ids):
        return self.head(self.table(ids).tanh())


@pytest.fixture(params=MAKERS)
def kind(request):
    torch.manual_seed(0)
    return MAKERS[request.param], *KINDS[request.param]


@pytest.fixture
def model(kind):
    make, width, *_ = kind
    model = Tied(width).eval()
    return replace(model, {the_weight(model): make(ROWS, width)})


@pytest.fixture
def ids():
    return torch.arange(ROWS).flip(0).repeat(2, 1)


def the_weight(model):
    (weight,) = find_weights(model)
    return weight


def by_the_matrix(model, ids):
    matrix = model.head.weight
    return matrix[ids].tanh() @ matrix.T + model.head.bias


def test_every_format_has_an_example():
    examples = {type(make(ROWS, WIDTH)) for make in MAKERS.values()}
    assert set(FORMATS.values()) == examples


def test_bytes_are_those_of_the_stored_tensors(model, kind):
    stored = safetensors.torch.save(without_aliases(model.state_dict()))
    payload = len(stored) - 8 - int.from_bytes(stored[:8], "little")
    assert count_bytes(model) == payload == kind[0](ROWS, kind[1]).nbytes + 4 * ROWS


def test_cached_weights_give_the_same_gradients(model, ids):
    parameters = list(model.double().parameters())
    expected = torch.autograd.grad(model(ids).sin().sum(), parameters)
    with cached_weights(model):
        for row in ids:
            model(row).sin().sum().backward()
    assert_close([parameter.grad for parameter in parameters], list(expected))


def test_picogpt_keeps_its_fast_decoder(kind):
    make, width, *_ = kind
    config = pympo.GPTConfig(ROWS, width, heads=2, layers=1, context=4, mlp_width=ROWS)
    model = pympo.PicoGPT(config, "abcdefghijklmnopqrstuvw").double()
    replace(model, {w: make(*w.shape) for w in find_weights(model) if w.shape == (ROWS, width)})
    decoder, tokens = decoder_for(model), torch.randint(ROWS, (6,))
    assert isinstance(decoder, Decoder)
    for end in range(1, 7):
        expected = model(tokens[None, max(0, end - 4) : end])[0, -1]
        assert_close(decoder.feed([int(tokens[end - 1])]), expected)


def test_count_and_description(model, kind):
    _, width, name, size = kind
    weight = the_weight(model)
    assert (weight.kind, weight.shape, weight.parameters) == (name, (ROWS, width), size)
    assert weight.names == ["table", "head"]
    reasons = {"network": "its nodes stay as they are", "adapted": "has an adapter"}
    assert weight.skip_reason == reasons.get(name)
    assert (weight.linears, weight.embeddings) == ([model.head], [model.table])
    assert count_parameters(model) == size + ROWS
    assert isinstance(model.head, pympo.MPOLinear) == (weight.bonds is not None)
    assert not any(layer.training for layer in weight.layers)


@pytest.mark.parametrize("shape", [(), (0,), (1, 1), (2, 3, 4), (12_000,)])
def test_forward_and_gradients(model, shape):
    ids, parameters = torch.randint(ROWS, shape), list(model.double().parameters())
    ours, theirs = model(ids), by_the_matrix(model, ids)
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(y.sin().sum(), parameters) for y in (ours, theirs)))
    with torch.inference_mode():
        assert_close(model(ids), theirs)


@pytest.mark.parametrize("index", [-1, ROWS])
def test_ids_out_of_range_are_refused(model, index):
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        model(torch.tensor([index]))


def test_spectra_are_those_of_its_cores_or_else_of_its_matrix(model):
    head = model.head
    expected = pympo.bond_spectra(head.cores if isinstance(head, pympo.MPOLinear) else head.weight)
    for holder in (head, model.table, getattr(head, "form", head)):
        assert_close(pympo.bond_spectra(holder), expected)
    (measured,) = measure_spectra(model, tol=1e-3).layers
    assert measured.rank == torch.linalg.matrix_rank(head.weight, rtol=1e-3)


def test_make_dense(model, ids):
    dense = pympo.decompress(model.requires_grad_(False))
    assert (type(dense.table), type(dense.head)) == (nn.Embedding, nn.Linear)
    assert dense.head.weight is dense.table.weight
    assert not dense.head.weight.requires_grad
    assert_close(dense(ids), model(ids), atol=1e-4, rtol=1e-4)


def through_a_file(state):
    return safetensors.torch.load(safetensors.torch.save({k: t.clone() for k, t in state.items()}))


def without_aliases(state):
    return {k: t for k, t in state.items() if k.startswith("table") or k == "head.bias"}


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize(
    ("store", "tied"), [(through_a_file, True), (without_aliases, True), (dict, False)]
)
def test_save_and_load(model, kind, ids, device, store, tied):
    with torch.device(device):
        fresh = Tied(kind[1], tied)
    loaded = pympo.load_state_dict(fresh, store(model.state_dict()))
    assert torch.equal(loaded(ids), model(ids))
    assert the_weight(loaded).kind == kind[2]
    assert count_parameters(loaded) == count_parameters(model)
    memory = [{p.data_ptr() for p in each.parameters() if p.numel()} for each in (model, loaded)]
    assert device == "meta" or not set.intersection(*memory)


def test_loads_a_dense_state(model, kind, ids):
    dense = Tied(kind[1])
    assert torch.equal(pympo.load_state_dict(model, dense.state_dict())(ids), dense(ids))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_tied_and_independent(model, ids, clone):
    twin, before = clone(model), model(ids)
    assert torch.equal(twin(ids), before)
    assert the_weight(twin).names == ["table", "head"]
    for parameter in twin.parameters():
        parameter.data.zero_()
    assert torch.equal(model(ids), before)


def test_dtype_and_device(model, kind, ids):
    exact = model(ids)
    with torch.autocast("cpu", torch.bfloat16):
        assert model.table(ids).dtype == torch.float32
        mixed = model(ids)
    mixed.sum().backward()
    for rounded in (mixed, model.bfloat16()(ids)):
        assert rounded.dtype == torch.bfloat16
        assert (rounded - exact).norm() < 0.03 * exact.norm()
    assert the_weight(model).matrix().dtype == torch.float32
    replace(model, {the_weight(model): kind[0](ROWS, kind[1])})
    assert the_weight(model).dtype == torch.bfloat16
    assert model.to("meta").head(exact.new_empty(5, kind[1], device="meta").bfloat16()).is_meta


def test_free_gauge(model, kind, ids):
    before, old = model(ids), the_weight(model)
    weight = the_weight(pympo.free_gauge(model))
    assert_close(model(ids), before, atol=1e-4, rtol=1e-4)
    assert (weight.kind, weight.bonds) == (kind[2], old.bonds)
    assert bool(weight.cores) == isinstance(old.form, PlainCores | GaugeFixedFormat)


def test_free_gauge_gives_a_linear_layer_plain_parameters(model, kind):
    x = torch.randn(3, kind[1])
    layer = pympo.free_gauge(copy.deepcopy(model.head))
    assert_close(layer(x), model.head(x), atol=1e-4, rtol=1e-4)
    if kind[2] == "dense":
        assert type(layer) is nn.Linear
    if kind[2] in ("mpo", "low-rank"):
        assert all(isinstance(core, nn.Parameter) for core in layer.cores)


@pytest.mark.parametrize("buffers", [False, True])
def test_offloading(model, ids, buffers):
    accelerate = pytest.importorskip("accelerate")
    before = model(ids)
    accelerate.cpu_offload(model, torch.device("cpu"), offload_buffers=buffers)
    assert all(parameter.is_meta for parameter in model.parameters())
    assert torch.equal(model(ids), before)
    with torch.no_grad():
        assert_close(model(ids), before, atol=1e-4, rtol=1e-4)


TRACED = ["cores", "wide", "bands", "bands in order", "factored", "adapted"]
TRACED += ["rounded cores", "network", "network of low rank"]
"""Tracing is slow. Between them, these contain every format."""


def test_every_format_is_traced():
    parts = {type(part) for name in TRACED for part in MAKERS[name](ROWS, WIDTH).modules()}
    assert parts >= set(FORMATS.values())


@pytest.mark.parametrize("kind", TRACED, indirect=True)
def test_export_with_free_sizes(model):
    free = {0: torch.export.Dim("batch"), 1: torch.export.Dim("length")}
    program = torch.export.export(model, (torch.randint(ROWS, (3, 5)),), dynamic_shapes=(free,))
    for shape in [(1, 1), (70, 9)]:
        ids = torch.randint(ROWS, shape)
        assert_close(program.module()(ids), model(ids), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", TRACED, indirect=True)
def test_compiles_as_one_graph(model, ids):
    torch.compiler.reset()
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    assert_close(compiled(ids), model(ids), atol=1e-4, rtol=1e-4)
