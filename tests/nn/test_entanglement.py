import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo


def test_a_transposed_layer_and_a_table_are_split_like_a_linear_layer():
    utilities = pytest.importorskip("transformers.pytorch_utils", reason="needs the extra hf")
    matrix = torch.randn(24, 60)
    transposed = utilities.Conv1D(24, 60)
    transposed.weight.data = matrix.T
    for layer in (transposed, nn.Embedding.from_pretrained(matrix)):
        assert_close(pympo.bond_spectra(layer), pympo.bond_spectra(matrix))


def test_weights_without_values_are_refused():
    for layer in (nn.Linear(8, 8, device="meta"), pympo.MPOLinear(8, 8, 2, device="meta")):
        with pytest.raises(pympo.InputError, match="meta device"):
            pympo.bond_entropies(layer)
    with pytest.raises(pympo.InputError, match="call the model once"):
        pympo.bond_entropies(nn.LazyLinear(8))
