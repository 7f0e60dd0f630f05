"""A reranker is scored by how it orders each query's passages."""

import random
from pathlib import Path

import pytest
import torch

import pympo
from pympo.api.models import open_task
from pympo.tasks.reranker import ranking

T = pytest.importorskip("transformers", reason="needs the extra hf")

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefghijklmnop"]


@pytest.fixture
def model():
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1}
    sizes |= {"num_attention_heads": 2, "max_position_embeddings": 32, "initializer_range": 0.3}
    config = T.BertConfig(vocab_size=len(WORDS), num_labels=1, **sizes)
    T.BertForSequenceClassification(config).save_pretrained("model")
    T.BertTokenizer(vocab={word: k for k, word in enumerate(WORDS)}).save_pretrained("model")
    rng = random.Random(0)
    queries = [" ".join(rng.choices(WORDS[5:], k=4)) for _ in range(50)]
    rows = (f"{q},{' '.join(rng.choices(WORDS[5:], k=n))}\n" for n in range(3, 8) for q in queries)
    Path("pairs.csv").write_text("query,passage\n" + "".join(rows))
    return pympo.load("model")


def test_only_the_order_within_a_query_counts():
    expected, queries = torch.tensor([3.0, 9, 2, 8, 1, 5]), torch.tensor([0, 1, 0, 1, 0, 2])
    found = torch.tensor([30.0, -2, 10, -1, 20, 0])  # of four pairs, two are reversed
    assert ranking(found, expected, queries) == {"kendall_tau": 0, "top_agreement": 0.5}
    assert ranking(-expected, expected, torch.arange(6)) == {"kendall_tau": -1}
    assert ranking(found, torch.ones(6), queries) == {"top_agreement": 1}


def test_queries_are_held_out_and_drawn_whole(model):
    task = open_task(model)
    data = task.read_data("pairs.csv")
    val, train = ({data.texts[k][0] for k in data.indices(split)} for split in ("val", "train"))
    assert len(val) == 5 and not val & train
    drawn = [k for group in task._groups(data, "all", 5 * 12 * 3, None) for k in group]
    assert len(drawn) == 15 and len({data.texts[k][0] for k in drawn}) == 3


def test_scores_that_shift_keep_their_ranking_and_reversed_ones_are_ruined(model):
    model.classifier.bias.data += 5
    score = pympo.evaluate(model, "pairs.csv", original="model")
    assert (score.kendall_tau, score.top_agreement, score.rows) == (1, 1, 250)
    model.classifier.weight.data *= -1
    score = pympo.evaluate(model, "pairs.csv", original="model")
    assert (score.kendall_tau, score.top_agreement) == (-1, 0)
    assert "τ" in open_task(model).ruin({}, vars(score))


def test_compress_scores_the_ranking(model):
    stages = pympo.compress("model", bits=8, data="pairs.csv").compression_stages
    assert stages["before"]["kendall_tau"] == 1
    assert stages["compressed"]["kendall_tau"] > 0.8
