"""Real tokenizers, written compactly or reduced to a script, give the tokens that they gave before.

PYMPO_TEXTS may name further UTF-8 files to try, separated as in PATH.
"""

import os
from pathlib import Path
from pydoc_data.topics import topics

import pytest
from transformers import AutoConfig, AutoModel

from pympo.hf import hub
from pympo.hf.folder_files import preprocessor_files, write_companions
from pympo.hf.huggingface import read_tokenizer
from pympo.hf.scripts import Scripts, keep_scripts
from pympo.hf.tokenizer_files import compact_tokenizer

MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
FILES = filter(None, os.environ.get("PYMPO_TEXTS", "").split(os.pathsep))
TEXTS = [*topics.values(), *(Path(file).read_text("utf-8") for file in FILES)]
TEXTS += ["Größe İstanbul yağmur hyvää 5µm €20 ½ “ok” 🙂 tiếng Việt привет 日本語"]
WORDS = sorted({f" {word}" for text in TEXTS for word in text.split()})


def tokens(tokenizer, words):
    return list(map(tokenizer.convert_ids_to_tokens, tokenizer(words)["input_ids"]))


@pytest.mark.parametrize("name", [MULTILINGUAL, "distilbert/distilgpt2"])
def test_a_compact_tokenizer_cuts_words_as_before(name, tmp_path):
    before = read_tokenizer(origin := hub.fetch(name, ()))
    write_companions(tmp_path, origin, None)
    compact_tokenizer(tmp_path, before)
    size = sum(file.stat().st_size for file in tmp_path.iterdir())
    whole = sum(file.stat().st_size for file in preprocessor_files(origin))
    print(f"{name}: {size:,} of {whole:,} bytes, {len(WORDS):,} words")
    assert size < whole / 2
    assert read_tokenizer(tmp_path)(WORDS)["input_ids"] == before(WORDS)["input_ids"]


@pytest.mark.parametrize(
    "name", [MULTILINGUAL, "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"]
)
def test_latin_words_keep_their_tokens(name):
    """One each of Unigram, WordPiece and byte-level BPE. The weights do not matter."""
    before = read_tokenizer(origin := hub.fetch(name, ()))
    config = AutoConfig.from_pretrained(origin, num_hidden_layers=1)
    config.hidden_size = config.num_attention_heads
    folder = Path(keep_scripts(AutoModel.from_config(config), origin, ["latin"]).name_or_path)
    after, foreign = read_tokenizer(folder), Scripts(["latin"]).foreign
    latin = [word for word in WORDS if not foreign.search(word)]
    size = (folder / "tokenizer.json").stat().st_size
    print(f"{name}: {len(after):,} of {len(before):,} tokens, {size:,} bytes, {len(latin):,} words")
    assert len(after) < len(before)
    assert tokens(after, latin) == tokens(before, latin)
    assert all(after([word for word in WORDS if foreign.search(word)])["input_ids"])
