"""`scripts` keeps some tokens of an encoder, which then reads those scripts as it did before."""

import json
import random
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo import InputError
from pympo.hf.huggingface import read_tokenizer
from pympo.hf.scripts import keep_scripts

T = pytest.importorskip("transformers", reason="needs the extra hf")
K = pytest.importorskip("tokenizers", reason="needs the extra hf")
library = pytest.importorskip("sentence_transformers", reason="needs the extra hf")

LETTERS = {"latin": "abcéğš1-", "cyrillic": "абвгд2-", "han": "日本語中", "greek": "αβγμ"}
SYMBOLS = {"latin": "µ", "cyrillic": "№"}  # which NFKC turns into another script
SPECIAL = ["<unk>", "<s>", "</s>", "<pad>"]


def texts(script, count=60):
    rng = random.Random(0)

    def word():
        return rng.choice(["", SYMBOLS.get(script, "")]) + "".join(
            rng.choices(LETTERS[script], k=rng.randint(1, 4))
        )

    return [" ".join(word() for _ in range(4)) for _ in range(count)]


def save_model(kind="unigram", name="BertModel"):
    """All special tokens but <unk> come last, so that their ids move."""
    models, trainers, size = K.models, K.trainers, {"vocab_size": 200, "show_progress": False}
    first = {"special_tokens": SPECIAL[:1], **size}
    alphabet, suffix = K.pre_tokenizers.ByteLevel.alphabet(), {"end_of_word_suffix": "</w>"}
    model, splitter, trainer = {
        "unigram": (
            models.Unigram(),
            "Metaspace",
            trainers.UnigramTrainer(unk_token="<unk>", **first),
        ),
        "wordpiece": (
            models.WordPiece(unk_token="<unk>"),
            "Whitespace",
            trainers.WordPieceTrainer(**first),
        ),
        "bpe": (
            models.BPE(unk_token="<unk>", **suffix),
            "Whitespace",
            trainers.BpeTrainer(**first, **suffix),
        ),
        "bytes": (
            models.BPE(),
            "ByteLevel",
            trainers.BpeTrainer(initial_alphabet=alphabet, **first | {"vocab_size": 450}),
        ),
    }[kind]
    backend = K.Tokenizer(model)
    backend.normalizer, backend.pre_tokenizer = (
        K.normalizers.NFKC(),
        getattr(K.pre_tokenizers, splitter)(),
    )
    backend.train_from_iterator([text for script in LETTERS for text in texts(script)], trainer)
    backend.add_special_tokens(SPECIAL)
    start, end, padding = ((token, backend.token_to_id(token)) for token in SPECIAL[1:])
    backend.post_processor = K.processors.TemplateProcessing("<s> $A </s>", None, [start, end])
    if kind == "bytes":
        backend.post_processor = K.processors.Sequence([K.processors.RobertaProcessing(end, start)])
    backend.enable_padding(pad_id=padding[1], pad_token="<pad>")
    fast = T.PreTrainedTokenizerFast(tokenizer_object=backend, unk_token="<unk>", pad_token="<pad>")
    fast.save_pretrained("model")
    settings = json.loads(Path("model/tokenizer_config.json").read_bytes())  # as version 4 wrote it
    settings["added_tokens_decoder"] = {padding[1]: {"content": "<pad>", "special": True}}
    Path("model/tokenizer_config.json").write_text(json.dumps(settings))
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"intermediate_size": 32, "max_position_embeddings": 64, "initializer_range": 0.2}
    config = T.BertConfig(vocab_size=len(fast) + 3, pad_token_id=padding[1], **sizes)
    getattr(T, name)(config).save_pretrained("model")


def save_embedder():
    save_model()
    library.SentenceTransformer("./model", device="cpu").save("embedder", create_model_card=False)
    for name, scripts in {"mixed": LETTERS, "latin": ["latin"], "han": ["han"]}.items():
        lines = (text for script in scripts for text in texts(script))
        Path(f"{name}.txt").write_text("\n".join(lines), "utf-8")


@pytest.mark.parametrize("script", ["latin", "cyrillic"])
@pytest.mark.parametrize("kind", ["unigram", "wordpiece", "bpe", "bytes"])
def test_kept_scripts_give_the_same_tokens_and_outputs(kind, script):
    save_model(kind)
    whole, before = pympo.load("model"), read_tokenizer(Path("model"))
    pympo.save(keep_scripts(whole, Path("model"), [script]), "reduced")
    reduced, after = pympo.load("reduced"), read_tokenizer(Path("reduced"))
    assert reduced.config.vocab_size == len(after) < len(before) - 60
    assert reduced.config.pad_token_id == after.pad_token_id
    old, new = (each(texts(script), padding=True, return_tensors="pt") for each in (before, after))
    assert [row.tokens for row in new.encodings] == [row.tokens for row in old.encodings]
    assert torch.equal(reduced(**new)[0], whole(**old)[0])
    alone = K.Tokenizer.from_file("reduced/tokenizer.json").encode_batch(texts(script))
    assert [row.ids for row in alone] == new["input_ids"].tolist()
    foreign = after.convert_ids_to_tokens(after.encode("日本", add_special_tokens=False))
    assert len(foreign) >= 6 if kind == "bytes" else set(foreign) - {"▁"} == {"<unk>"}


@pytest.mark.parametrize("is_tied", [True, False])
def test_a_head_of_tokens_predicts_the_kept_ones(is_tied):
    save_model("wordpiece")
    config = T.AutoConfig.from_pretrained("model", tie_word_embeddings=is_tied)
    whole, before = T.BertForMaskedLM(config).eval(), read_tokenizer(Path("model"))
    torch.nn.init.normal_(whole.cls.predictions.decoder.bias)
    pympo.save(keep_scripts(whole, before, ["latin"]), "reduced")
    after = read_tokenizer(Path("reduced"))
    kept = before.convert_tokens_to_ids(after.convert_ids_to_tokens(range(len(after))))
    found = pympo.load("reduced")(**after("ab éc", return_tensors="pt")).logits
    assert_close(found, whole(**before("ab éc", return_tensors="pt")).logits[..., kept])


def test_an_embedder_is_compressed_healed_and_scored_against_its_original(cli):
    save_embedder()
    options = "--data", "mixed.txt", "--heal-steps", 1, "--calibration-tokens", 512
    cli("compress", "embedder", "--scripts", "Latin,greek", "--bits", 8, *options, "--out", "small")
    assert pympo.load("small").config.pympo_scripts == ["latin", "greek"]
    assert pympo.evaluate("small", "latin.txt", "all").neighbour_recall > 0.9
    assert pympo.evaluate("small", "han.txt", "all").neighbour_recall < 0.4
    healed = pympo.heal("small", "embedder", data="mixed.txt", steps=1)
    assert pympo.evaluate(healed, "latin.txt", "all").cosine > 0.999


def test_a_live_embedder_gets_its_new_tokenizer_and_the_given_one_is_unchanged():
    save_embedder()
    model, lines = library.SentenceTransformer("./embedder", device="cpu"), texts("latin")
    model.max_seq_length = 9
    expected, size = model.encode(lines), len(model.tokenizer)
    small = pympo.compress(model, size="1MB", scripts=["latin"], data="mixed.txt")
    assert len(small.tokenizer) < size == len(model.tokenizer)
    assert_close(small.encode(lines), expected)
    assert_close(model.encode(lines), expected)


def test_an_encoder_is_compared_on_the_kept_tokens():
    save_embedder()
    pympo.compress("model", bits=8, scripts="latin", data="latin.txt", out="small")
    assert pympo.evaluate("small", "latin.txt", "all").cosine > 0.999


def test_what_cannot_keep_scripts_is_refused(tiny):
    save_embedder()
    pympo.compress("embedder", bits=8, out="rounded")
    for model, options, message in [
        ("embedder", {"scripts": "latin,german"}, "'german' is no Unicode script"),
        ("embedder", {"scripts": "latin,"}, "'' is no Unicode script"),
        ("embedder", {"scripts": "latin", "data": "han.txt"}, "too few texts in latin"),
        ("embedder", {"scripts": "latin", "inplace": True}, "the ids change"),
        ("rounded", {"scripts": "latin"}, "already compressed"),
        (tiny("LlamaForCausalLM"), {"scripts": "latin"}, "is for embedders"),
    ]:
        with pytest.raises(InputError, match=message):
            pympo.compress(model, bits=8, **options)
