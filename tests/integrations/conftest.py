"""Tiny transformers models, and a weight of every format to put in them."""

import pytest
import torch

from pympo.mpo.layout import Layout
from pympo.nn.formats import (
    MPO,
    Bands,
    Codebook,
    Dense,
    Factored,
    GaugeFixedMPO,
    LowRank,
    Quantised,
)
from pympo.nn.weights import find_weights, replace

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefghijklmnopqrstuvwxyz"]


def _random(*shape):
    return torch.randn(shape) / 4


def _cores(rows, columns):
    layout = Layout(rows, columns, (3, 3, rows // 9 + 1), (2, 3, columns // 6 + 1))
    return [2 * _random(*shape) for shape in layout.core_shapes((3, 4))]


def _low_rank(rows, columns):
    return LowRank.from_factors(_random(rows, 3), 2 * _random(3, columns))


def _quantised(bits, **options):
    return lambda *shape: Quantised.from_matrix(_random(*shape), bits, 16, **options)


def _codebook(rows, columns):
    codes = torch.randint(256, (rows, 2), dtype=torch.uint8)
    centroids = torch.randint(-127, 128, (2, 256, columns // 2), dtype=torch.int8)
    return Codebook(codes, centroids, torch.randint(64, 256, (rows,)).byte(), torch.rand(2) / 2)


def _factored(rows, columns):
    lefts = [_quantised(4)(rows, 3), _quantised(2, row_scales=False)(rows, 2), _codebook(rows, 2)]
    return Factored(lefts, _quantised(8)(7, columns), _random(columns))


def _gauge_fixed(*shape):
    return GaugeFixedMPO.from_cores(_cores(*shape), shape)


def _bands(rows, columns):
    forms = [Dense(_random(4, columns)), _low_rank(rows - 10, columns), _gauge_fixed(6, columns)]
    return Bands(torch.randperm(rows).split([4, rows - 10, 6]), forms)


def _bands_in_order(rows, columns):
    plain = Factored([Dense(_random(rows - 4, 2))], Dense(_random(2, columns)))
    return Bands(None, [_quantised(8, row_scales=False)(4, columns), plain])


_FORMATS = {
    "cores": lambda *shape: MPO(_cores(*shape), shape),
    "gauge-fixed": _gauge_fixed,
    "low rank": _low_rank,
    "bands": _bands,
    "bands in order": _bands_in_order,
    "8 bits": _quantised(8),
    "4 bits": _quantised(4),
    "2 bits": _quantised(2, row_scales=False),
    "codebook": _codebook,
    "factored": _factored,
}


@pytest.fixture(scope="session")
def in_format():
    """`in_format(model, name)` gives each weight of 12 rows or more that format, at random."""

    def convert(model, name):
        weights = [weight for weight in find_weights(model) if weight.shape[0] >= 12]
        return replace(model, {weight: _FORMATS[name](*weight.shape) for weight in weights})

    convert.names = list(_FORMATS)
    return convert


@pytest.fixture(scope="session")
def tiny():
    """`tiny("BertModel")` is a model of that class, with a token for each of `WORDS`."""
    transformers = pytest.importorskip("transformers", reason="needs the extra hf")

    def make(name, **changes):
        sizes = {"hidden_size": 24, "num_hidden_layers": 2, "num_attention_heads": 2}
        sizes |= {"vocab_size": len(WORDS), "max_position_embeddings": 16, "intermediate_size": 40}
        sizes |= {"pad_token_id": 0, "bos_token_id": 2, "eos_token_id": 3}
        kind = getattr(transformers, name)
        return kind(kind.config_class(**sizes | changes)).eval()

    return make


@pytest.fixture(scope="session")
def letters():
    """`letters()` is a tokenizer of `WORDS`, and `letters(True)` has the letters in reverse."""
    transformers = pytest.importorskip("transformers", reason="needs the extra hf")

    def make(backwards=False):
        words = WORDS[:5] + WORDS[5:][:: -1 if backwards else 1]
        return transformers.BertTokenizer(vocab={word: k for k, word in enumerate(words)})

    return make
