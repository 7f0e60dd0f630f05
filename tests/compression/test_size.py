"""Compressing to bytes: rounding, its formats' estimates, and the bound on the file."""

from copy import deepcopy
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo import InputError
from pympo.compression import allocator, tables
from pympo.compression.blocks import Block, Slot
from pympo.compression.config import CompressionConfig
from pympo.compression.fisher import KroneckerFisher
from pympo.compression.methods import GPTQ, ProductQuantisation, RoundedSVD
from pympo.compression.pipeline import estimate, shrink
from pympo.compression.rounding import ErrorFeedback
from pympo.compression.size import Prices, parse_size
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import Bands, Codebook, Factored, Quantised
from pympo.nn.weights import find_weights

format_bytes, model_bytes = Prices().module, Prices().model


def decaying(rows, width, rate, seed=1):
    rotation = torch.linalg.qr(torch.randn(width, width, generator=torch.manual_seed(seed)))[0]
    return torch.randn(rows, width) * rate ** torch.arange(width) @ rotation


def mlp():
    return nn.Sequential(nn.Linear(128, 256), nn.GELU(), nn.Linear(256, 128))


def error(model, original, x):
    return ((model(x) - original(x)).norm() / original(x).norm()).item()


@pytest.mark.parametrize(
    ("text", "count"),
    [("30MB", 30_000_000), ("1.5 gb", 1_500_000_000), ("2MiB", 2**21), ("900B", 900), (4096, 4096)],
)
def test_sizes(text, count):
    assert parse_size(text) == count


@pytest.mark.parametrize("text", ["30", 30, 0.5, "0MB", "-3MB", "30M", "1,5MB", "MB", "", True])
def test_a_size_that_is_unclear_is_refused(text):
    with pytest.raises(InputError, match="such as 30MB"):
        parse_size(text)


def test_codes_are_packed_from_the_lowest_bit():
    codes = torch.tensor([[[0x21, 0xF0] * 4]], dtype=torch.uint8)
    form = Quantised(codes, torch.tensor([[-64]], dtype=torch.int8), torch.tensor([16.0]), 4, 4)
    assert form.matrix().tolist() == [[7, 6, 8, -7]]


@pytest.mark.parametrize(("bits", "bound"), [(8, 0.008), (4, 0.11), (2, 0.36)])
def test_rounding_to_the_nearest_level(bits, bound):
    matrix = torch.randn(40, 200) * torch.logspace(-4, 2, 40)[:, None]
    matrix[3] = 0
    form = Quantised.from_matrix(matrix, bits, 64)
    assert (form.matrix() - matrix).norm() < bound * matrix.norm()
    assert not form.matrix()[3].any()
    assert form.nbytes <= Quantised.size((40, 200), bits, 64, 4)
    assert torch.equal(form.scales.bfloat16().float(), form.scales)


def test_error_feedback_beats_the_nearest_level_on_correlated_inputs():
    x, matrix = decaying(4_000, 192, 0.97), torch.randn(50, 192)
    feedback = ErrorFeedback(x.T.cov().double(), matrix)
    near, fed = (f(matrix, 4).matrix() - matrix for f in (feedback.nearest, feedback.round))
    assert (x @ fed.T).norm() < 0.5 * (x @ near.T).norm()


@pytest.mark.parametrize("method", [GPTQ, RoundedSVD, ProductQuantisation])
def test_candidates_cost_and_lose_what_they_say(method):
    table = nn.Embedding.from_pretrained(decaying(4_096, 64, 0.97) + 1)
    fisher = KroneckerFisher(
        decaying(999, 64, 0.99, 2).T.cov().double(), torch.rand(4_096).double()
    )
    slot, block = (
        Slot(find_weights(table)[0], 0, (4_096, 64), True),
        Block(table.weight.data, fisher),
    )
    with torch.no_grad():
        candidates = list(method(CompressionConfig(size=1)).propose(slot, block))
    for candidate in candidates[:: max(1, len(candidates) // 4)]:
        with torch.no_grad():
            form = candidate.build(block).float()
            measured = fisher.loss_increase(table.weight - form.matrix())
        assert 0.95 * candidate.cost < format_bytes(form) <= candidate.cost
        assert 0.4 < candidate.loss_increase / measured < 2.5


def test_quality_rises_with_the_size_down_to_the_smallest():
    model, x = mlp(), decaying(2_000, 128, 0.97)
    with pytest.raises(InputError, match="smallest possible size") as caught:
        pympo.compress(model, size="2kB")
    smallest = parse_size(str(caught.value).split()[-1].rstrip("."))
    errors = []
    for size in (smallest, smallest + 15_000, smallest + 35_000, smallest + 75_000):
        small = shrink(deepcopy(model), CompressionConfig(size=size), [x])
        assert model_bytes(small) <= size
        errors.append(error(small, model, x))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.01


def test_reserved_bytes_stay_free_and_count_in_the_smallest_size():
    def smallest(reserved):
        with pytest.raises(InputError, match="smallest possible size") as caught:
            shrink(mlp(), CompressionConfig(size=2_000, reserved=reserved), None)
        return parse_size(str(caught.value).split()[-1].rstrip("."))

    assert smallest(50_000) == smallest(0) + 50_000
    small = shrink(mlp(), CompressionConfig(size=110_000, reserved=50_000), None)
    assert 45_000 < model_bytes(small) <= 60_000


@pytest.mark.parametrize("size", [130_000, 400_000])
def test_a_size_bounds_the_file(size):
    model = pympo.decompress(pympo.load("shakespeare-tiny"))
    model.blocks = model.blocks[:1]
    model.config = pympo.GPTConfig(**vars(model.config) | {"layers": 1})
    ids = torch.randint(65, (2, 256))
    small = pympo.compress(model, size=size, calibration=[ids])
    pympo.save(small, "small.safetensors")
    assert 0.5 * size < Path("small.safetensors").stat().st_size <= size
    assert torch.equal(pympo.load("small.safetensors")(ids), small(ids))


def test_a_table_gets_codebooks_unless_it_is_a_head():
    table, ids = nn.Embedding(20_000, 32), torch.randint(20_000, (4, 256))
    head = nn.Linear(32, 20_000, bias=False)
    head.weight = table.weight
    for model, expected in ((nn.Sequential(table), True), (nn.Sequential(table, head), False)):
        small = pympo.compress(model, size="250kB", calibration=[ids])
        assert isinstance(small[0].form, Bands) and model_bytes(small) <= 250_000
        assert any(isinstance(each, Codebook) for each in small.modules()) == expected
        assert error(small, model, ids[0]) < 0.6


@pytest.mark.parametrize("bits", [4, 8])
def test_bits_alone_keep_the_structure(bits):
    model, x = mlp(), decaying(2_000, 128, 0.97)
    small = pympo.compress(model, bits=bits, calibration=[x])
    assert [(type(w.form), w.form.bits) for w in find_weights(small)] == [(Quantised, bits)] * 2
    assert error(small, model, x) < {4: 0.06, 8: 0.004}[bits]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_budget_with_bits_rounds_its_factors(dtype):
    model = nn.Sequential(nn.Embedding(5_000, 128), *mlp()).to(dtype)
    ids = torch.randint(5_000, (8, 256))
    config = CompressionConfig(budget=0.4, bits=8, defer_rounding=True)
    floats = shrink(pympo.decompress(model), config, [ids])
    small = pympo.compress(model, budget=0.4, bits=8, calibration=[ids])
    assert count_parameters(small) == count_parameters(floats) <= 0.4 * count_parameters(model)
    assert any(isinstance(each, Factored) for each in small.modules())
    assert all(p.ndim == 1 and p.dtype == dtype for p in small.parameters())
    assert error(small, floats, ids) < 0.03


def test_the_index_of_the_bands_counts(monkeypatch):
    monkeypatch.setattr(tables, "_INDEX_SHARE", 1)
    table, used = nn.Embedding(5_000, 32), torch.arange(4_900, 5_000)
    small = pympo.compress(table, size="120kB", calibration=[used.repeat(8, 1)])
    assert set(used.tolist()) <= set(small.form.band_rows()[0].tolist())
    assert model_bytes(small) <= 120_000


def test_an_interruption_while_rounding_changes_nothing(monkeypatch):
    model, x = mlp(), torch.randn(500, 128)
    before = model(x)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(ErrorFeedback, "round", interrupt)
    with pytest.raises(KeyboardInterrupt):
        pympo.compress(model, budget=0.4, bits=4, calibration=[x], inplace=True)
    assert torch.equal(model(x), before)


def test_a_rounded_model_compresses_further():
    model, x = mlp(), decaying(2_000, 128, 0.97)
    once = pympo.compress(model, bits=8, calibration=[x])
    assert model_bytes(pympo.compress(once, size="70kB", calibration=[x])) <= 70_000
    assert_close(pympo.compress(once, size="1MB", calibration=[x])(x), once(x))


def test_the_estimate_is_near_what_is_measured(monkeypatch):
    model, x = mlp(), decaying(4_000, 128, 0.97)
    measured = error(pympo.compress(model, size=62_000, calibration=[x]), model, x) ** 2
    monkeypatch.setattr(allocator.BudgetAllocator, "spend", None)
    rows = {row.label: row for row in estimate(model, CompressionConfig(size=62_000), [x])}
    assert 0.4 < rows["pympo, 62 kB"].loss_increase / measured < 2.5
    assert rows["plain int8"].size > 2 * 128 * 256
    assert rows["plain int8"].loss_increase < 0.1 * measured


def test_weights_that_the_data_miss_are_reported():
    class TwoTowers(nn.Module):
        def __init__(self):
            super().__init__()
            self.text, self.vision = nn.Linear(64, 64), nn.Linear(64, 64)

        def forward(self, x):
            return self.text(x)

    for goal in ({"budget": 0.5}, {"chi": 2}, {"bits": 4}):
        with pytest.warns(UserWarning, match="never reached 50% of the weights, such as vision"):
            small = pympo.compress(TwoTowers(), calibration=[torch.randn(99, 64)], **goal)
        notes = [layer.note for layer in small.compression_report]
        assert notes == [None, "not reached by the calibration data"]
    with pytest.raises(InputError, match="such as vision, so a size may ruin them"):
        pympo.compress(TwoTowers(), size="25kB", calibration=[torch.randn(99, 64)])


def test_the_report_has_bits_and_bytes():
    small = pympo.compress(mlp(), bits=4)
    assert [(layer.bits, layer.nbytes) for layer in small.compression_report] == [
        ((4,), 256 * (64 + 1 + 4) + 8),
        ((4,), 128 * (128 + 2 + 4) + 8),
    ]


def test_a_buffer_that_only_an_export_holds_counts():
    model = mlp()
    before = model_bytes(model)
    model.register_buffer("positions", torch.zeros(1_000), persistent=False)
    assert model_bytes(model) - before >= 4_000


@pytest.mark.parametrize(
    ("options", "message"), [({"budget": 0.5}, "leave out"), ({"size": "2kB"}, "impossible")]
)
def test_a_dry_run_ignores_no_goal(options, message):
    with pytest.raises(InputError, match=message):
        pympo.compress(mlp(), calibration=[torch.randn(9, 128)], dry_run=True, **options)
