from math import prod

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from pympo import MPOEmbedding


@pytest.mark.parametrize("shape", [(), (0,), (9,), (2, 3, 4)])
@pytest.mark.parametrize("padding_idx", [None, -1])
def test_equals_a_look_up_in_its_table(shape, padding_idx):
    layer = MPOEmbedding(23, 7, 3, padding_idx, out_modes=(2, 3, 4), dtype=torch.float64)
    ids = torch.arange(prod(shape)).view(shape) % 23  # the largest shape has every row
    ours, theirs = layer(ids), layer.weight[ids]
    assert_close(ours, layer.to_embedding()(ids))
    gradients = (torch.autograd.grad(y.square().sum(), list(layer.cores)) for y in (ours, theirs))
    assert_close(*gradients)


def test_padding_row_is_zero():
    rows = MPOEmbedding(10, 4, 2, padding_idx=3)(torch.tensor([3, 4]))
    assert rows.any(dim=1).tolist() == [False, True]


@pytest.mark.parametrize("index", [-1, 67, 1_000])
def test_ids_out_of_range_are_refused_even_in_the_padding(index):
    with pytest.raises(IndexError):
        MPOEmbedding(67, 8, 2)(torch.tensor([index]))


def test_a_table_too_large_to_form():
    rows = MPOEmbedding(2**30, 1024, 8)(torch.randint(2**30, (200,)))
    assert rows.shape == (200, 1024)
    assert 0.5 < rows.std() < 2


def test_from_embedding():
    embedding, ids = nn.Embedding(67, 10, padding_idx=0), torch.arange(67, dtype=torch.int32)
    assert_close(MPOEmbedding.from_embedding(embedding, tol=0)(ids), embedding(ids))
