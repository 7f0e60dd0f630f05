from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import pympo
from pympo import InputError
from pympo.api.models import open_task

T = pytest.importorskip("transformers", reason="needs the extra hf")

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "tea", "rain"]
ROWS = [(" ".join(WORDS[5 + k % 4 :] * (1 + k % 7)), k % 2) for k in range(30)]
SIZES = {"vocab_size": len(WORDS), "hidden_size": 16, "num_hidden_layers": 1}
SIZES |= {"num_attention_heads": 2, "max_position_embeddings": 20, "initializer_range": 0.5}
KINDS = {"bert": {"pad_token_id": 0}, "roberta": {"pad_token_id": 0}, "gpt2": {}}


@pytest.fixture
def tokenizer():
    return T.BertTokenizer(vocab={word: k for k, word in enumerate(WORDS)})


@pytest.fixture
def data():
    Path("rows.csv").write_text("text,label\n" + "".join(f"{t},{y}\n" for t, y in ROWS))
    return "rows.csv"


def make(kind="bert", **more):
    settings = SIZES | KINDS[kind] | {"id2label": {0: "BAD", 1: "GOOD"}} | more
    return T.AutoModelForSequenceClassification.from_config(
        T.AutoConfig.for_model(kind, **settings)
    )


@pytest.mark.parametrize(("kind", "positions"), [("bert", 20), ("roberta", 19), ("gpt2", 20)])
def test_the_score_is_that_of_one_row_at_a_time(kind, positions, tokenizer, data):
    model = make(kind).train()
    score = pympo.evaluate(model, data, tokenizer=tokenizer)
    assert model.training
    options = {"truncation": True, "max_length": positions, "return_tensors": "pt"}
    with torch.no_grad():
        logits = torch.cat([model.eval()(**tokenizer(t, **options)).logits for t, _ in ROWS])
    labels = torch.tensor([label for _, label in ROWS])
    assert score.loss == pytest.approx(float(F.cross_entropy(logits, labels)), rel=1e-4)
    assert score.accuracy == pytest.approx(float((logits.argmax(1) == labels).double().mean()))
    assert (score.tokens, score.split) == (30, "all")


def test_the_commands_take_a_classifier(cli, tokenizer, data):
    pympo.save(make(), "model", tokenizer=tokenizer)
    assert cli.json("eval", "model", "--data", data)["rows"] == 30
    assert cli.json("eval", "model", "--data", data, "--split", "val")["rows"] == 4
    assert "BAD, GOOD" in cli("info", "model").stdout
    assert "CSV or TSV file" in cli.error("eval", "model")
    assert pympo.evaluate(pympo.load("model"), Path(data)) == pympo.evaluate("model", data)


def test_batches_are_sorted_padded_and_unlabelled(tokenizer, data, monkeypatch):
    monkeypatch.setattr("pympo.tasks.rows.tokens_per_pass", lambda _: 48)
    opened = open_task(make(), tokenizer=tokenizer)
    batches = opened.batches(opened.read_data(data), tokens=150, length=12)
    lengths = [n for batch in batches for n in batch["attention_mask"].sum(1).tolist()]
    assert lengths == sorted(lengths)
    assert max(lengths) == 12
    assert 150 - 12 < sum(lengths) <= 150
    for batch in batches:
        assert batch.keys() == {"input_ids", "attention_mask", "token_type_ids"}
        assert batch["input_ids"].numel() <= 48
        assert torch.equal(batch["input_ids"] != 0, batch["attention_mask"] == 1)


def test_pairs_are_two_segments(tokenizer):
    Path("pairs.tsv").write_text("premise\thypothesis\tlabel\ngood tea\train\tgood\n")
    opened = open_task(make(), tokenizer=tokenizer)
    (batch,) = opened.batches(opened.read_data("pairs.tsv"), 100)
    assert batch["token_type_ids"].tolist() == [[0, 0, 0, 0, 1, 1]]


def test_what_cannot_be_scored_is_explained(tokenizer, data):
    Path("texts.txt").write_text("good tea\nbad rain\n")
    for model, file, options, message in (
        (make(), data, {}, "without a tokenizer"),
        (make(), "texts.txt", {"tokenizer": tokenizer}, "no labels"),
        (make(), data, {"tokenizer": tokenizer, "split": "test"}, "val, train or all"),
        (make(vocab_size=6), data, {"tokenizer": tokenizer}, "own tokenizer"),
        (make(problem_type="regression"), data, {"tokenizer": tokenizer}, "no accuracy"),
    ):
        with pytest.raises(InputError, match=message):
            pympo.evaluate(model, file, **options)


@pytest.mark.parametrize(
    ("before", "after", "is_ruined"),
    [(0.9, 0.65, True), (0.9, 0.75, False), (0.3, 0.3, False), (0.0, 0.0, False)],
)
def test_ruin_is_the_loss_of_half_the_lead_on_guessing(before, after, is_ruined):
    verdict = open_task(make()).ruin({"accuracy": before}, {"accuracy": after})
    assert verdict == ("Accuracy fell from 90.0% to 65.0%" if is_ruined else None)
