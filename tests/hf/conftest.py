"""Tiny transformers models, and a weight of every format to put in them."""

import pytest

from pympo.nn.weights import find_weights, replace
from tests.format_examples import EXAMPLES

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefghijklmnopqrstuvwxyz"]


@pytest.fixture(scope="session")
def in_format():
    """`in_format(model, name)` gives each weight of 12 rows or more that format, at random."""

    def convert(model, name):
        weights = [weight for weight in find_weights(model) if weight.shape[0] >= 12]
        return replace(model, {weight: EXAMPLES[name](*weight.shape) for weight in weights})

    convert.names = list(EXAMPLES)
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
