import json
import random
import shutil
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import save_file

import pympo
from pympo import InputError
from pympo.api.models import open_task
from pympo.hf.sentence_transformers import read_pooling
from pympo.tasks.embedder import SentenceEmbedder, neighbour_recall
from pympo.tasks.encoder import TextEncoder

T = pytest.importorskip("transformers", reason="needs the extra hf")

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefghijklmnop"]
SIZES = {"vocab_size": len(WORDS), "hidden_size": 16, "intermediate_size": 32}
SIZES |= {"num_hidden_layers": 1, "num_attention_heads": 2, "max_position_embeddings": 32}
LINES = [" ".join(random.Random(k).sample(WORDS[5:], 4 + k % 5)) for k in range(200)]


def make(pooling=None, more=(), kind="BertModel", **files):
    """A folder in the layout of sentence-transformers, with a Dense module if `more` names one."""
    model = getattr(T, kind)(T.BertConfig(**SIZES, initializer_range=0.3))
    model.save_pretrained("model")
    vocabulary = {word: k for k, word in enumerate(WORDS)}
    T.BertTokenizer(vocab=vocabulary, do_lower_case=False).save_pretrained("model")
    Path("lines.txt").write_text("\n".join(LINES))
    if pooling is None:
        return
    kinds = ["Transformer", "Pooling", *more]
    paths = ["", *(f"{k}_{kind}" for k, kind in enumerate(kinds) if k)]
    files["modules"] = [
        {"idx": k, "name": str(k), "path": path, "type": f"sentence_transformers.models.{kind}"}
        for k, (kind, path) in enumerate(zip(kinds, paths, strict=True))
    ]
    files["1_Pooling/config"] = {"word_embedding_dimension": 16, **pooling}
    files.setdefault("sentence_bert_config", {"max_seq_length": 12})
    for path in paths[1:]:
        Path("model", path).mkdir()
    if "Dense" in more:
        files["2_Dense/config"] = {"in_features": 32, "out_features": 8}
        weights = {"linear.weight": torch.randn(8, 32) / 6, "linear.bias": torch.randn(8)}
        save_file(weights, "model/2_Dense/model.safetensors")
    for name, content in files.items():
        Path("model", f"{name}.json").write_text(json.dumps(content))


def held_out():
    data = open_task("model").read_data("lines.txt")
    return [data.texts[k][0] for k in data.indices("val")]


@pytest.mark.filterwarnings("ignore")
def test_the_vectors_are_those_of_sentence_transformers():
    library = pytest.importorskip("sentence_transformers", reason="needs that library")
    make(
        {"pooling_mode_mean_tokens": True, "pooling_mode_cls_token": True},
        ["Dense", "Normalize"],
        "BertForMaskedLM",
        sentence_bert_config={"max_seq_length": 8, "do_lower_case": True},
        config_sentence_transformers={"prompts": {"q": "p "}, "default_prompt_name": "q"},
    )
    texts = ["A", "b c d", "e f g h i j k l"]
    Path("three.txt").write_text("\n".join(texts))
    live = library.SentenceTransformer("model", device="cpu")
    for task in (open_task("model"), open_task(live)):
        (batch,) = task.batches(task.read_data("three.txt"), 100)
        found = task.wrap(task.network.eval())(**batch)
        torch.testing.assert_close(found, live.encode(texts, convert_to_tensor=True).clone())
    small = pympo.compress(live, chi=2, data="lines.txt", heal_steps=2)
    assert isinstance(small, library.SentenceTransformer)
    assert 0 < pympo.evaluate(small, "lines.txt", original=live).cosine < 0.999


def test_neighbour_recall_counts_the_neighbours_that_stay():
    def on_circle(*angles):
        angles = torch.tensor(angles)
        return torch.stack([angles.cos(), angles.sin()], dim=1)

    before, after = on_circle(0.0, 0.1, 1.0, 1.1), on_circle(0.0, 0.1, 0.3, 1.1)
    assert neighbour_recall(after, before) == 3 / 4
    many = F.normalize(torch.randn(1_500, 8), dim=1)
    assert neighbour_recall(-many, many) == 1
    assert neighbour_recall(many.flip(0), many) < 0.02


def test_calibration_takes_no_held_out_line():
    make({})
    Path("lines.txt").write_text("\n\n".join(LINES + LINES[9:]))
    task = open_task("model")
    batches = task.calibration_batches(task.read_data("lines.txt"))
    rows = [row for batch in batches for row in batch["input_ids"]]
    texts = task.tokenizer.batch_decode(rows, skip_special_tokens=True)
    assert sorted(texts) == sorted(set(LINES) - set(held_out()))


def test_compress_and_eval_compare_with_the_original(cli):
    make({"pooling_mode": "mean"})
    stages = cli.json("compress", "model", "--chi", 3, "--data", "lines.txt", "--out", "small")
    before, after = stages["stages"].values()
    assert (before["cosine"], before["neighbour_recall"]) == (pytest.approx(1), 1)
    batch = T.AutoTokenizer.from_pretrained("model")(held_out(), padding=True, return_tensors="pt")
    mask = batch["attention_mask"][..., None]
    with torch.no_grad():
        sums = [(pympo.load(name)(**batch)[0] * mask).sum(1) for name in ("model", "small")]
    assert after["cosine"] == pytest.approx(float(F.cosine_similarity(*sums).mean()), abs=1e-5)
    score = cli.json("eval", "small", "--data", "lines.txt")
    assert score["cosine"] == pytest.approx(after["cosine"], abs=1e-6)
    assert (score["neighbour_recall"], score["rows"]) == (after["neighbour_recall"], 20)
    shutil.move("model", "moved")
    assert "--original" in cli.error("eval", "small", "--data", "lines.txt")
    assert "--original" in cli.error("eval", "moved", "--data", "lines.txt")
    printed = cli("eval", "small", "--data", "lines.txt", "--original", "moved").stdout
    assert f"neighbour recall  {after['neighbour_recall']:.2%}" in printed


@pytest.mark.filterwarnings("ignore:.*start for training")
def test_healing_brings_the_sentence_vectors_closer():
    make({})
    small = pympo.compress("model", chi=2, method="svd", data="lines.txt", heal_steps=20)
    cosines = {name: stage["cosine"] for name, stage in small.compression_stages.items()}
    assert cosines["healed"] > cosines["compressed"]
    assert pympo.evaluate(small, "lines.txt").cosine == pytest.approx(cosines["healed"], abs=1e-5)


def test_a_table_gives_its_text_column():
    make({})
    Path("rows.csv").write_text('id,text,label\n1,"a, b",sport\n2,c d,news\n')
    assert open_task("model").read_data("rows.csv").texts == [("a, b",), ("c d",)]


@pytest.mark.parametrize("text", ["a b c " * 400, "a b\nc d"], ids=["one long line", "two lines"])
def test_any_corpus_serves(text):
    make({})
    Path("lines.txt").write_text(text)
    task = open_task("model")
    data = task.read_data("lines.txt")
    assert task.calibration_batches(data)
    assert task.held_out_score(task.network, data)["cosine"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("pooling", "more", "message"),
    [({"pooling_mode": "attention"}, [], "'attention'"), ({}, ["LSTM"], "LSTM module")],
)
def test_what_cannot_be_reproduced_is_named_and_leaves_a_plain_encoder(pooling, more, message):
    make(pooling, more)
    with pytest.raises(InputError, match=message):
        read_pooling(Path("model"))
    assert type(open_task("model")) is TextEncoder
    assert not SentenceEmbedder.matches(torch.nn.Linear(2, 2))


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("BertModel", "cosine"),
        ("BertForMaskedLM", "agreement"),
        ("BertForQuestionAnswering", "relative_error"),
        ("BertForSequenceClassification", "agreement"),
    ],
)
def test_other_models_without_labels_are_scored_against_the_original(kind, name):
    make(kind=kind)
    task = open_task("model")
    data = task.read_data("lines.txt")
    before = task.held_out_score(task.network, data)
    assert before[name] == pytest.approx(0 if name == "relative_error" else 1)
    assert task.ruin(before, before) is None
    with torch.no_grad():  # in place, as compression does it
        last = [m for m in task.network.modules() if isinstance(m, torch.nn.Linear)][-1]
        last = task.network.encoder.layer[0].output.LayerNorm if kind == "BertModel" else last
        last.weight.neg_(), last.bias.neg_()
    after = task.held_out_score(task.network, data)
    assert task.ruin(before, after)
    score = pympo.evaluate(task.network, "lines.txt", "val", original="model")
    assert (getattr(score, name), score.loss) == (pytest.approx(after[name]), None)
