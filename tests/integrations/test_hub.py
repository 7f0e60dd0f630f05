"""Hub names, against a cache laid out here and a stand-in for the download."""

import shutil
from fnmatch import fnmatch
from pathlib import Path

import pytest

import pympo
from pympo import InputError

hub = pytest.importorskip("huggingface_hub", reason="needs the extra hf")
pytest.importorskip("huggingface_hub.constants")
SAMPLE = Path(__file__).parents[1] / "formats" / "huggingface-2"


@pytest.fixture(autouse=True)
def downloads(monkeypatch, tmp_path):
    """The names asked for, with their options. Only `owner/new` can be had."""
    repository = tmp_path / "hub-cache" / "models--owner--tiny"
    shutil.copytree(SAMPLE, repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("a" * 40)
    asked = {}

    def download(name, **options):
        asked[name] = options
        if name != "owner/new":
            raise ConnectionError("no route")
        return str(SAMPLE)

    monkeypatch.setattr(hub.constants, "HF_HUB_CACHE", str(repository.parent))
    monkeypatch.setattr(hub, "snapshot_download", download)
    monkeypatch.delenv("PYMPO_OFFLINE")
    monkeypatch.delenv("HF_HUB_OFFLINE")
    return asked


@pytest.mark.parametrize("switch", ["PYMPO_OFFLINE", "HF_HUB_OFFLINE"])
def test_offline_uses_the_cache_or_says_why_not(cli, downloads, monkeypatch, switch):
    monkeypatch.setenv(switch, "1")
    assert cli.json("info", "owner/tiny")["class"] == "GPT2LMHeadModel"
    assert f"{switch} forbids a download" in cli.error("info", "owner/new")
    assert not downloads


def test_neither_code_nor_pickles_are_fetched(downloads):
    assert pympo.load("owner/new").config.n_embd == 16
    wanted = ["config.json", "model-00001-of-00002.safetensors", "pympo.safetensors", "vocab.txt"]
    others = ["modeling.py", "pytorch_model.bin", "onnx/config.json", "tf_model.h5"]
    patterns = downloads["owner/new"]["allow_patterns"]
    assert [f for f in wanted + others if any(fnmatch(f, p) for p in patterns)] == wanted


def test_without_a_connection_the_cache_serves():
    assert pympo.load("owner/tiny").config.n_embd == 16
    with pytest.raises(InputError, match=r"owner/other, and the download failed \(no route\)"):
        pympo.load("owner/other")


def test_a_local_path_wins(tiny_model, downloads):
    pympo.save(tiny_model, "owner/tiny")
    assert isinstance(pympo.load("owner/tiny"), pympo.PicoGPT)
    assert not downloads


@pytest.mark.parametrize(
    "name",
    [
        *("runs/frist", "mine/frist", "mnie/first/model", "./gpt2", "../gpt2", "~/gpt2", "gpt2/"),
        *("/no/gpt2", "small.safetensors", r"runs\first", "my model", "shakespeare-bset", "mines"),
    ],
)
def test_a_mistyped_path_stays_on_the_machine(cli, downloads, name):
    Path("mine").mkdir()
    assert "There is no model at" in cli.error("info", name)
    assert not downloads
