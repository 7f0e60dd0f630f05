"""Convolutions and tables of positions, as matrices."""

import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import pympo
from pympo.compression.blocks import Block
from pympo.compression.fisher import KroneckerFisher
from pympo.compression.methods.rounded_low_rank import Precisions, rounded_factors
from pympo.nn.formats import Dense, Quantised
from pympo.nn.indirect import CompactConvolution, matrix_input, matrix_output
from pympo.nn.weights import find_weights, replace

CONVOLUTIONS = [
    (lambda: nn.Conv1d(4, 6, 3, stride=2, padding=1), (2, 4, 11)),
    (lambda: nn.Conv1d(4, 6, 3, dilation=2, padding="same", padding_mode="reflect"), (4, 11)),
    (lambda: nn.Conv2d(3, 6, (3, 2), (1, 2), (2, 0), (2, 1), bias=False), (2, 3, 7, 8)),
    (lambda: nn.Conv3d(2, 6, 2), (1, 2, 3, 4, 5)),
]


@pytest.mark.parametrize(("build", "shape"), CONVOLUTIONS)
def test_a_convolution_is_a_linear_layer_on_its_patches(build, shape):
    layer, x = build(), torch.randn(shape)
    (weight,) = find_weights(layer)
    product = F.linear(matrix_input(layer, (x,), {}), weight.matrix(), layer.bias)
    assert_close(product, matrix_output(layer, layer(x)))


@pytest.mark.parametrize(("build", "shape"), CONVOLUTIONS)
def test_a_rounded_convolution_loads_and_decompresses(build, shape):
    model, x = nn.Sequential(build()), torch.randn(shape)
    (weight,) = find_weights(model)
    form, expected = Quantised.from_matrix(weight.matrix(), 8), build()
    expected.weight.data, expected.bias = form.matrix().view_as(expected.weight), model[0].bias
    small = replace(model, {weight: form})
    loaded = pympo.load_state_dict(nn.Sequential(build()), small.state_dict())
    dense = pympo.decompress(small)
    assert type(loaded[0]) is CompactConvolution and loaded[0].stride == expected.stride
    assert type(dense[0]) is type(expected) and repr(dense[0]) == repr(expected)
    for each in (small, loaded, dense, pickle.loads(pickle.dumps(small))):
        assert_close(each(x), expected(x))


def test_calibration_fits_a_convolution_to_its_inputs():
    model = nn.Sequential(nn.Conv1d(32, 64, 4), nn.Conv1d(64, 64, 3, groups=64))
    x = torch.randn(32, 4) @ torch.randn(8, 4, 200)  # four directions of 32
    blind, fitted = (pympo.compress(model, bits=4, calibration=each) for each in (None, [x]))
    errors = [(small(x) - model(x)).norm() for small in (blind, fitted)]
    assert errors[1] < errors[0] / 2
    assert [(row.name, row.bits) for row in fitted.compression_report] == [("0", (4,)), ("1", ())]


def test_a_convolution_that_does_more_is_left_alone():
    class Causal(nn.Conv1d):
        def forward(self, x):
            return super().forward(F.pad(x, (2, 0)))

    model = nn.Sequential(
        Causal(4, 4, 3), nn.utils.parametrizations.weight_norm(nn.Conv1d(4, 4, 3))
    )
    assert [w.skip_reason for w in find_weights(model)] == ["not a plain convolution"] * 2


@pytest.mark.parametrize(
    ("model", "name"),
    [
        ("bart", "BartLearnedPositionalEmbedding"),
        ("whisper", "WhisperPositionalEmbedding"),
        ("opt", "OPTLearnedPositionalEmbedding"),
    ],
)
def test_a_compact_table_of_positions_keeps_its_offsets(model, name):
    code = pytest.importorskip(f"transformers.models.{model}.modeling_{model}", reason="needs hf")
    table, ids = getattr(code, name)(20, 8), torch.ones(2, 5, dtype=torch.int64)
    (weight,) = find_weights(table)
    assert weight.skip_reason is None
    form = Quantised.from_matrix(weight.matrix(), 8)
    table.weight.data = form.matrix()
    small = replace(table, {weight: form})
    dense = replace(small, {find_weights(small)[0]: Dense(form.matrix())})
    assert type(dense) is type(table)
    for each in (small, dense):
        assert_close(each(ids), table(ids))
        assert_close(each(ids, position_ids=3 * ids), table(ids, position_ids=3 * ids))


@torch.no_grad()
def test_factors_of_a_higher_rank_than_a_tables_own_lose_nothing():
    """Tables of sinusoids have a rank far below their width."""
    table = torch.randn(400, 24) @ torch.randn(24, 96) + 1e-3 * torch.randn(400, 96)
    block = Block(table, KroneckerFisher(None, torch.ones(400).double()))
    factors = rounded_factors(Precisions(((32, 8),), 8, is_table=True), False, block)
    assert (factors.matrix() - table).norm() < 0.02 * table.norm()
