import pytest

import pympo
from pympo.data.corpus import read_corpus


@pytest.fixture
def save_untrained(text, corpus_file):
    """Saves a dense PicoGPT that remembers its corpus. It is quicker to make than a run."""

    def save(name, width):
        alphabet = "".join(sorted(set(text)))
        model = pympo.PicoGPT(pympo.GPTConfig(len(alphabet), width, 2, 1, 16), alphabet)
        model.head.weight.data *= 16
        model.corpus = read_corpus(corpus_file).record
        pympo.save(model, name)
        return name

    return save
