"""Hub names, against a cache laid out here and a stand-in for the download."""

import logging
import shutil
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path

import pytest

import pympo
from pympo import InputError
from pympo.data.download import is_offline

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
    wanted += ["modules.json", "2_Dense/model.safetensors", "additional_chat_templates/a.jinja"]
    others = ["modeling.py", "pytorch_model.bin", "onnx/config.json", "tf_model.h5"]
    others += ["2_Dense/pytorch_model.bin", "1_Custom/code.py"]
    assert downloads["owner/new"]["tqdm_class"](total=1, name="download").disable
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


def test_names_like_a_hub_name_do_not_block_it(downloads):
    for name in ("owner.py", "owner", "owners/notes.txt"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()
    assert pympo.load("owner/new").config.n_embd == 16
    Path("owners/first").mkdir()
    with pytest.raises(InputError, match="did you mean owners/first"):
        pympo.load("owner/first")
    assert list(downloads) == ["owner/new"]


@pytest.mark.parametrize(("value", "offline"), [("off", False), ("FALSE", False), ("on", True)])
def test_the_corpus_and_the_hub_read_the_switch_alike(downloads, monkeypatch, value, offline):
    monkeypatch.setenv("PYMPO_OFFLINE", value)
    pympo.load("owner/tiny")
    assert is_offline() == (not downloads) == offline


def test_half_a_download_does_not_hide_why_it_failed():
    next(Path("hub-cache").rglob("pympo.safetensors")).unlink()
    with pytest.raises(InputError, match=r"download failed \(no route\)"):
        pympo.load("owner/tiny")


def test_a_revision_keeps_its_own_tokenizer(tiny, letters):
    transformers = pytest.importorskip("transformers", reason="needs the extra hf")
    old, new = (Path("hub-cache/models--owner--bert/snapshots", c * 40) for c in "cb")
    for folder in (old, new):
        pympo.save(tiny("BertForMaskedLM"), folder, tokenizer=letters(backwards=folder == old))
    (new.parents[1] / "refs").mkdir()
    (new.parents[1] / "refs" / "main").write_text(new.name)

    def saved_id(snapshot):
        model = transformers.AutoModel.from_pretrained(snapshot)
        model.name_or_path = "owner/bert"  # all that transformers keeps of a hub's model
        for parameter in model.parameters():
            parameter.data += 1e-3  # fine-tuning
        pympo.save(pympo.compress(model, chi=2, method="svd"), "out", overwrite=True)
        return transformers.AutoTokenizer.from_pretrained("out").convert_tokens_to_ids("z")

    assert (saved_id(old), saved_id(new)) == (5, 30)
    shutil.copyfile(new / "model.safetensors", old / "model.safetensors")
    with pytest.warns(UserWarning, match="Several cached revisions"):
        assert saved_id(old) == 30


def test_the_settings_of_both_libraries_stay(monkeypatch):
    settings = pytest.importorskip("transformers.utils.logging", reason="needs the extra hf")
    logger, bars = logging.getLogger("transformers"), {"_global": False, "mine": True}
    states = import_module("huggingface_hub.utils.tqdm").progress_bar_states
    for name, shown in bars.items():
        monkeypatch.setitem(states, name, shown)
    monkeypatch.setattr(logger, "level", logging.NOTSET)
    monkeypatch.setattr(settings, "_tqdm_active", True)
    pympo.save(pympo.load("owner/new"), "out")
    assert (logger.level, states) == (logging.NOTSET, bars)
    assert settings.is_progress_bar_enabled()
    assert settings.set_tqdm_hook(None) is None
