"""A real embedder from its hub name to onnxruntime, by the program in the tutorial."""

import re
from pathlib import Path

import numpy as np
from sentence_transformers import SentenceTransformer

import pympo

TUTORIAL = Path(__file__).parents[1] / "docs" / "onnx-tutorial.md"
TEXTS = ["A function returns a value.", "Every call gives a result back.", "It rained all night."]


def test_the_export_keeps_the_size_and_the_vectors(small_embedder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = pympo.export(small_embedder, "small-onnx", "onnx")
    assert 13_000_000 < (folder / "model.onnx").stat().st_size <= 14_000_000

    (program,) = re.findall(r"```python\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL)
    exec(program, names := {})
    vectors = names["embed"](TEXTS)
    original = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu").encode(
        TEXTS
    )
    assert np.sum(vectors * original, axis=1).min() > 0.97
    assert vectors[0] @ vectors[1] > vectors[0] @ vectors[2] + 0.2
    assert len(names["tokenizer"].encode("word " * 999)) == 256  # the hub's file stops at 128
