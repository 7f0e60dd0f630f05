"""`evaluate` scores an ONNX folder as it scores the model that the folder was exported from."""

import random
from pathlib import Path

import pytest

import pympo
from pympo import InputError

pytest.importorskip("onnxscript", reason="needs the extra onnx")
library = pytest.importorskip("sentence_transformers", reason="needs the extra hf")

LINES = [" ".join(random.Random(k).choices("abcdefghijklmnop", k=3 + k % 7)) for k in range(60)]
SIZES = {"num_hidden_layers": 1, "initializer_range": 0.3}


@pytest.fixture
def save(tiny, letters):
    Path("lines.txt").write_text("\n".join(LINES))

    def write(name, **changes):
        tiny(name, **SIZES | changes).save_pretrained("model")
        letters().save_pretrained("model")

    return write


def test_an_embedder_is_compared_with_its_original(save, cli):
    save("BertModel")
    library.SentenceTransformer("./model", device="cpu").save("embedder", create_model_card=False)
    pympo.compress("embedder", bits=4, data="lines.txt", out="small")
    pympo.export("small", "shipped", "onnx")
    found, expected = (pympo.evaluate(name, "lines.txt", "all") for name in ("shipped", "small"))
    assert found.cosine == pytest.approx(expected.cosine, abs=0.002) and found.cosine < 0.9999
    assert found.neighbour_recall == pytest.approx(expected.neighbour_recall, abs=0.1)
    printed = cli("eval", "shipped", "--data", "lines.txt").stdout
    assert 0 < printed.index("neighbour recall") < printed.index("cosine")

    Path("shipped/model.onnx").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"Cannot run .*model.onnx .*; export it again"):
        pympo.evaluate("shipped", "lines.txt")


def test_a_classifier_has_its_accuracy(save):
    save("BertForSequenceClassification")
    Path("rows.csv").write_text("text,label\n" + "".join(f"{t},{len(t) % 4 // 2}\n" for t in LINES))
    pympo.export("model", "shipped", "onnx")
    found = pympo.evaluate("shipped", "rows.csv", original="model")
    expected = pympo.evaluate("model", "rows.csv")
    assert (found.accuracy, found.agreement) == (expected.accuracy, 1)
    assert found.loss == pytest.approx(expected.loss, rel=1e-4)


@pytest.mark.parametrize("is_picogpt", [False, True])
def test_a_language_model_has_its_loss(save, is_picogpt):
    save("GPT2LMHeadModel")
    model = "model"
    if is_picogpt:
        model = pympo.PicoGPT(pympo.GPTConfig(18, 8, 2, 1, 16), "\n abcdefghijklmnop")
    pympo.export(model, "shipped", "onnx")
    found, expected = (pympo.evaluate(each, "lines.txt", "all") for each in ("shipped", model))
    assert found.tokens == expected.tokens
    assert found.loss == pytest.approx(expected.loss, rel=1e-4)


def test_a_translator_writes_what_its_original_writes(tiny, letters):
    sizes = {"decoder_layers": 1, "decoder_attention_heads": 2, "init_std": 0.5}
    sizes |= {"encoder_ffn_dim": 16, "decoder_ffn_dim": 16, "num_hidden_layers": 1}
    model = tiny("BartForConditionalGeneration", **sizes)
    model.generation_config.no_repeat_ngram_size = 2  # a rule that holds for the export too
    pympo.save(model, "model", tokenizer=letters())
    Path("lines.txt").write_text("\n".join(LINES[:6]))
    assert len(pympo.generate("model", LINES[0]).split()) > 4
    pympo.export("model", "shipped", "onnx")
    assert pympo.evaluate("shipped", "lines.txt").bleu_to_original == 100
