"""Translators: their sources, calibration on their own outputs, and BLEU."""

import json
import random
from pathlib import Path

import pytest
import torch

import pympo
from pympo.data.examples import read_sources
from pympo.errors import InputError
from pympo.tasks import task_for
from pympo.tasks.seq2seq import _unlike

T = pytest.importorskip("transformers", reason="needs the extra hf")
sacrebleu = pytest.importorskip("sacrebleu", reason="needs the extra hf")
WORDS = [f"w{k}" for k in range(60)]
SOURCES = [" ".join(random.Random(k).choices(WORDS, k=3 + k % 5)) for k in range(40)]
SIZES = {"vocab_size": 65, "d_model": 64, "pad_token_id": 0, "eos_token_id": 3}


def t5():
    sizes = {"d_kv": 16, "d_ff": 128, "num_layers": 1, "num_heads": 4, "initializer_factor": 3.0}
    return T.T5ForConditionalGeneration(T.T5Config(**SIZES, **sizes, decoder_start_token_id=0))


def bart():
    sizes = {"max_position_embeddings": 24, "decoder_start_token_id": 3, "init_std": 0.3}
    for side in ("encoder", "decoder"):
        sizes |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 64}
    return T.BartForConditionalGeneration(T.BartConfig(**SIZES, **sizes, forced_eos_token_id=None))


@pytest.fixture(autouse=True)
def short_outputs(monkeypatch):
    monkeypatch.setattr("pympo.tasks.seq2seq._LONGEST_OUTPUT", 8)


def saved(build):
    torch.manual_seed(0)
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    T.BertTokenizer(vocab={token: k for k, token in enumerate(tokens)}).save_pretrained("model")
    build().save_pretrained("model")
    Path("sources.txt").write_text("\n".join(SOURCES))
    return pympo.load("model")


def greedy(model, source):
    """By transformers alone, one source at a time."""
    tokenizer = T.AutoTokenizer.from_pretrained("model")
    ids = model.generate(torch.tensor([tokenizer(source)["input_ids"]]), max_new_tokens=8)[0]
    return ids, tokenizer.decode(ids, skip_special_tokens=True)


@pytest.mark.parametrize("build", [t5, bart])
def test_the_decoder_is_fed_what_the_original_writes(build):
    task = task_for(model := saved(build))
    (batch,) = task.batches(task.read_data("sources.txt"), 60)
    for k, source in enumerate(task.tokenizer.batch_decode(batch["input_ids"], True)):
        fed = batch["decoder_input_ids"][k][batch["decoder_attention_mask"][k] == 1]
        assert fed.tolist() == greedy(model, source)[0][:-1].tolist()


def test_bleu_is_sacrebleus_of_the_generated_text(cli):
    model, sources = saved(t5), SOURCES[:6]
    texts = [greedy(model, source)[1] for source in sources]
    targets = [f"{text} w1" if k % 2 else text for k, text in enumerate(texts)]
    rows = [f"{source}\t{target}" for source, target in zip(sources, targets, strict=True)]
    Path("pairs.tsv").write_text("\n".join(["en\tde", *rows, "w1 w2 w3\t"]))
    score = cli.json("eval", "model", "--data", "pairs.tsv", "--text-field", "en,de")
    assert 0 < score["bleu"] < 100 and score["rows"] == 6
    assert score["bleu"] == pytest.approx(sacrebleu.corpus_bleu(texts, [targets]).score)
    assert cli("generate", "model", "--prompt", sources[0], "--tokens", 8).stdout == texts[0]


@pytest.mark.parametrize("build", [t5, bart])
def test_from_compress_to_eval(cli, build):
    saved(build)
    flags = "--bits", 8, "--data", "sources.txt", "--heal-steps", 1, "--calibration-tokens", 128
    report = cli.json("compress", "model", *flags, "--out", "small")
    assert report["stages"]["before"]["bleu_to_original"] == 100 and report["verdict"] == "sound"
    assert all(row["bits"] == [8] for row in report["layers"] if "_bias" not in row["name"])
    lines = cli("eval", "small", "--data", "sources.txt", "--split", "val").stdout
    assert f"BLEU to original  {report['bleu_to_original']:.1f}\n" in lines


def test_a_ruined_translator_is_refused():
    task = task_for(model := saved(bart))
    data = task.read_data("sources.txt")
    before, ruined = task.held_out_score(model, data), bart().eval()
    assert task.ruin(before, before) is None
    assert "4 of 4 held-out texts" in task.ruin(before, task.held_out_score(ruined, data))
    garbled = {"garbled": 4, "tokens": 4}
    assert task.ruin({"bleu": 36}, garbled | {"bleu": 30}) is None
    assert task.ruin({"bleu": 36}, garbled | {"bleu": 1.3}) == "BLEU fell from 36.0 to 1.3"


def test_added_sources_have_the_users_prefix():
    joined, general = _unlike([f"to German: {source}" for source in SOURCES])
    assert next(joined) == f"to German: {SOURCES[0]} {SOURCES[1]}"
    assert next(general).startswith("to German: ")
    assert next(_unlike(["Note: a", "b", "c"])[0]) == "Note: a b"


@pytest.mark.parametrize(
    ("name", "content", "fields"),
    [
        ("a.csv", "Source,Target\r\na,x\r\n,y\r\nb,\r\na,z\r\n", {}),
        ("a.txt", "id\tinput\toutput\n1\ta\tx\n2\tb\t\n", {}),
        ("a.csv", "summary;text\nx;a\n;b\n", {}),
        ("a.tsv", "de\ten\nx\ta\n\tb\n", {"text_field": "en", "label_field": "de"}),
        (
            "a.jsonl",
            json.dumps({"translation": {"en": "a", "de": "x"}}) + '\n{"translation": {"en": "b"}}',
            {"text_field": "translation.en,translation.de"},
        ),
    ],
)
def test_tables_of_sources_and_targets(name, content, fields):
    Path(name).write_bytes(content.encode("utf-8-sig"))
    examples = read_sources(name, **fields)
    assert (examples.texts, examples.targets) == ([("a",), ("b",)], ["x", None])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "Hello\tHallo\nNo\nYes\tJa\n", "which column"),
        ("a.tsv", "Yes, sir\tJa, Herr\n", "it has 'Yes, sir', 'Ja, Herr'"),
        ("a.csv", "en,de\nYes,Ja\n", "which column"),
        ("a.txt", "\n \n", "has no sources"),
    ],
)
def test_unclear_sources_are_refused(name, content, message):
    Path(name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_sources(name)


def test_generate_refuses_what_the_model_cannot_take(cli):
    saved(bart)
    assert "--prompt" in cli.error("generate", "model")
    assert "takes 1 to 24" in cli.error("generate", "model", "--prompt", "w1 " * 30)
    assert "speech model" in cli.error("generate", "model", "--prompt", "w1", "--language", "de")
