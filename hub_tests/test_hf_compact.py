"""A real embedder as hf-compact, in a process that cannot import pympo."""

import os
import subprocess
import sys

import numpy as np
from sentence_transformers import SentenceTransformer

import pympo

USER = """
import sys
sys.modules["pympo"] = None
import numpy
from sentence_transformers import SentenceTransformer

model = SentenceTransformer("compact", device="cpu", trust_remote_code=True)
held = sum(tensor.nbytes for tensor in model.state_dict().values())
numpy.savez("found.npz", vectors=model.encode(sys.argv[1:]), held=held)
"""


def test_sentence_transformers_opens_it_at_its_small_size(small_embedder, sentences, tmp_path):
    compact = pympo.export(small_embedder, tmp_path / "compact", "hf-compact")
    environment = os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")}
    command = [sys.executable, "-c", USER, *sentences]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    with np.load(tmp_path / "found.npz") as found:
        vectors, held = found["vectors"], found["held"]
    assert held < (compact / "pympo.safetensors").stat().st_size <= 14_000_000

    dense = pympo.export(small_embedder, tmp_path / "dense", "hf")
    same, original = (
        SentenceTransformer(name, device="cpu").encode(sentences)
        for name in (str(dense), pympo.load("sentence-transformers/all-MiniLM-L6-v2").name_or_path)
    )
    np.testing.assert_allclose(vectors, same, atol=1e-4)
    assert (vectors * original).sum(1).mean() > 0.9
