"""A real embedder and a real chat model, as the hub has them."""

import pytest
from click.testing import CliRunner

import pympo
from pympo.api.models import open_task
from pympo.cli import main


def test_an_embedder_gives_the_vectors_of_its_own_library():
    library = pytest.importorskip("sentence_transformers", reason="needs that library")
    name, texts = "sentence-transformers/all-MiniLM-L6-v2", ["Hello.", "A longer one. " * 100]
    task = open_task(name)
    batch = task.tokenizer(texts, padding=True, truncation=True, max_length=task.window_length)
    found = task.wrap(task.network)(**batch.convert_to_tensors("pt")).detach().numpy()
    live = library.SentenceTransformer(task.network.name_or_path, device="cpu")
    assert found == pytest.approx(live.encode(texts), abs=1e-5)
    assert pympo.compress(name, bits=8, device="cpu").config.pympo_original == name


def test_a_chat_model_answers():
    flags = ["--chat", "--prompt", "What is the capital of France?", "--temperature", "0"]
    command = ["generate", "HuggingFaceTB/SmolLM2-135M-Instruct", *flags, "--tokens", "12"]
    answer = CliRunner().invoke(main, command, catch_exceptions=False).stdout
    assert "Paris" in answer
    assert "?" not in answer
