"""A size bounds all the files of a folder, among which the tokenizer is written compactly."""

import json
import random
from itertools import product
from pathlib import Path

import pytest

import pympo
from pympo import InputError
from pympo.hf.huggingface import read_tokenizer
from pympo.hf.sentence_transformers import use_lasting_names
from pympo.hf.tokenizer_files import compact_tokenizer

T = pytest.importorskip("transformers", reason="needs the extra hf")
tokenizers = pytest.importorskip("tokenizers", reason="needs the extra hf")

PIECES = ["".join(each) for n in (1, 2, 3) for each in product("abcdefghijkl", repeat=n)]


def words(count, letters="abcdefghijkl"):
    rng = random.Random(0)
    return ["".join(rng.choices(letters, k=rng.randint(1, 9))) for _ in range(count)]


def folder_bytes(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())


def save_unigram(folder):
    """Scores are float32, as SentencePiece's are. The letter z has no token of its own."""
    rng = random.Random(0)
    scored = [(piece, -rng.randrange(3 * 2**20, 14 * 2**20) / 2**20) for piece in PIECES]
    entries = [("<pad>", 0.0), ("<unk>", 0.0), *scored, ("za", -13.5), ("zab", -13.75)]
    backend = tokenizers.Tokenizer(tokenizers.models.Unigram(entries, 1))
    backend.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    fast = T.PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="<pad>", unk_token="<unk>")
    fast.save_pretrained(folder)
    Path(folder, "sentencepiece.bpe.model").write_bytes(bytes(20_000))
    return fast


@pytest.fixture
def encoder(tiny):
    size = len(save_unigram("model"))
    tiny("BertModel", vocab_size=size, num_hidden_layers=1).save_pretrained("model")
    Path("text.txt").write_text(" ".join(words(3_000)))


def test_short_scores_cut_words_as_before_even_at_ties_and_unknown_letters():
    before, texts = save_unigram("model"), words(3_000, "abcz") + words(3_000)
    size = Path("model/tokenizer.json").stat().st_size
    compact_tokenizer(Path("model"), before)
    written = Path("model/tokenizer.json").read_bytes()
    assert len(written) < size / 3
    assert not Path("model/sentencepiece.bpe.model").exists()
    assert read_tokenizer(Path("model"))(texts)["input_ids"] == before(texts)["input_ids"]
    compact_tokenizer(Path("model"), before)
    assert Path("model/tokenizer.json").read_bytes() == written


def test_a_vocabulary_and_its_merges_become_one_file():
    vocab = {token: k for k, token in enumerate(["<|endoftext|>", "a", "b", "Ġ", "ab", "Ġab"])}
    Path("vocab.json").write_text(json.dumps(vocab))
    Path("merges.txt").write_text("#version: 0.2\na b\nĠ ab\n", "utf-8")
    Path("tokenizer_config.json").write_text('{"tokenizer_class": "GPT2Tokenizer"}')
    compact_tokenizer(Path(), read_tokenizer(Path()))
    assert {file.name for file in Path().iterdir()} == {"tokenizer.json", "tokenizer_config.json"}
    assert read_tokenizer(Path())("ab ab ba")["input_ids"] == [4, 5, 3, 2, 1]


def test_a_tokenizer_without_a_backend_keeps_its_vocabulary():
    Path("vocab.json").write_text(json.dumps({"<pad>": 0, "<unk>": 1, "|": 2, "A": 3, "B": 4}))
    T.Wav2Vec2CTCTokenizer("vocab.json").save_pretrained("model")
    compact_tokenizer(Path("model"), read_tokenizer(Path("model")))
    assert read_tokenizer(Path("model"))("BA")["input_ids"] == [4, 3]


def test_a_size_bounds_the_folder_and_its_export(encoder):
    pytest.importorskip("onnxscript", reason="needs the extra onnx")
    small = pympo.compress("model", size="100kB", data="text.txt", out="small")
    pympo.export(small, "shipped", "onnx")
    pympo.save(small, "again")
    assert all(60_000 < folder_bytes(name) <= 100_000 for name in ("small", "shipped", "again"))
    texts = words(200)
    found, expected = (read_tokenizer(Path(name))(texts) for name in ("shipped", "model"))
    assert found["input_ids"] == expected["input_ids"]


def test_an_exported_tokenizer_has_the_settings_that_other_programs_read():
    pytest.importorskip("onnxscript", reason="needs the extra onnx")
    from pympo.exporters.onnx.tokenizer import fit_to_model

    tokenizer, file = save_unigram("model"), Path("model/tokenizer_config.json")
    file.write_text('{"tokenizer_class": "TokenizersBackend", "extra_special_tokens": ["za"]}')
    fit_to_model(Path("model"), tokenizer, None, lower_case=False)
    assert json.loads(file.read_bytes()) == {
        "tokenizer_class": "PreTrainedTokenizerFast",
        "additional_special_tokens": ["za"],
        "pad_token": "<pad>",
    }
    assert "za" in read_tokenizer(Path("model")).all_special_tokens


def test_a_tokenizer_that_only_the_config_names_is_counted_as_it_is_exported(tiny):
    """Its tokenizer.json, which the export needs, has twice the bytes of its vocab.txt."""
    model = tiny("BertModel", vocab_size=len(PIECES) + 5, num_hidden_layers=1)
    model.save_pretrained("model")
    Path("model/vocab.txt").write_text(
        "\n".join(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *PIECES])
    )
    Path("model/tokenizer_config.json").write_text("{}")
    with pytest.raises(InputError, match=r"alone take 2\d kB"):
        pympo.compress("model", size="15kB")
    pympo.compress("model", size="1MB", out="same")
    assert [file.name for file in Path("same").glob("[tv]o*") if "config" not in file.name] == [
        "tokenizer.json"
    ]


def test_a_size_that_the_tokenizer_fills_is_refused(encoder):
    with pytest.raises(InputError, match=r"tokenizer and the settings alone take 3\d kB; ask for"):
        pympo.compress("model", size="25kB", data="text.txt")


def test_a_static_embedder_is_refused_for_what_it_is():
    library = pytest.importorskip("sentence_transformers", reason="needs the extra hf")
    from sentence_transformers.sentence_transformer.modules import StaticEmbedding

    table = StaticEmbedding(save_unigram("words").backend_tokenizer, embedding_dim=4)
    model = library.SentenceTransformer(modules=[table], device="cpu")
    model.save("model", create_model_card=False)
    for given in (model, "model"):
        with pytest.raises(InputError, match="is a static embedder"):
            pympo.compress(given, bits=8)


def test_modules_are_listed_by_names_that_older_versions_read():
    kinds = ["sentence_transformers.base.modules.normalize.Normalize", "own.Pooling"]
    Path("modules.json").write_text(json.dumps([{"type": kind} for kind in kinds]))
    use_lasting_names(Path())
    listed = [entry["type"] for entry in json.loads(Path("modules.json").read_bytes())]
    assert listed == ["sentence_transformers.models.Normalize", "own.Pooling"]
