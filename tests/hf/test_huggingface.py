import json
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.training.objectives import divergence

transformers = pytest.importorskip("transformers", reason="needs the extra hf")
tokenizers = pytest.importorskip("tokenizers", reason="needs the extra hf")

SIZES = {"vocab_size": 256, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
SIZES |= {"max_position_embeddings": 32, "bos_token_id": None, "eos_token_id": None}
EXTRAS = {"gpt2": {}, "llama": {"intermediate_size": 67, "num_key_value_heads": 1}}


@pytest.fixture(params=EXTRAS)
def folder(request):
    """A tiny model with a tokenizer of single bytes. GPT-2 has Conv1D layers and a tied head."""
    config = transformers.AutoConfig.for_model(request.param, **SIZES, **EXTRAS[request.param])
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained("original")
    symbols = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    bytewise = tokenizers.Tokenizer(
        tokenizers.models.BPE({s: i for i, s in enumerate(symbols)}, [])
    )
    bytewise.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    bytewise.decoder = tokenizers.decoders.ByteLevel()
    transformers.PreTrainedTokenizerFast(tokenizer_object=bytewise).save_pretrained("original")
    return Path("original")


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_compress_reopen_and_export(cli, folder, corpus_file):
    data = ["--data", corpus_file]
    report = cli.json("compress", folder, "--budget", 0.7, *data, "--out", "small")
    size = report["parameters"]
    assert size == cli.json("info", "small")["parameters"]
    assert size <= 0.7 * cli.json("info", folder)["parameters"]
    assert Path("small/pympo.safetensors").stat().st_size < 4 * size + 8_000
    assert cli.json("eval", "small", *data)["loss"] == pytest.approx(report["loss"])

    cli("export", "small", "--format", "hf", "--out", "dense")
    plain, ids = transformers.AutoModelForCausalLM.from_pretrained("dense"), torch.arange(9)[None]
    assert_close(pympo.load("small")(ids).logits, plain(ids).logits)

    tokenizer = transformers.AutoTokenizer.from_pretrained("dense")
    greedy = plain.generate(**tokenizer("café", return_tensors="pt"), max_new_tokens=9)
    text = cli("generate", "small", "--prompt", "café", "--tokens", 9, "--temperature", 0).stdout
    assert text == tokenizer.decode(greedy[0]).rstrip("\ufffd")


def test_sampling_is_seeded_and_bounded(cli, folder):
    command = ["generate", folder, "--prompt", "a", "--tokens"]
    first, again, other = (cli(*command, 20, "--seed", seed).stdout for seed in (1, 1, 2))
    assert first == again != other
    cut = cli(*command, 500, "--seed", 1)
    assert "at most 31 tokens" in cut.stderr and cut.stdout == cli(*command, 31, "--seed", 1).stdout
    assert "32 positions" in cli.error("generate", folder, "--prompt", "a " * 40)


def test_a_lossless_compression_keeps_the_logits(folder):
    model, ids = pympo.load(folder), torch.arange(9)[None]
    for module in model.modules():
        if hasattr(module, "nf") or isinstance(module, torch.nn.Linear):
            rows, columns = module.weight.shape
            module.weight.data = torch.randn(rows, 2) @ torch.randn(2, columns) / 50
    pympo.save(pympo.compress(model, budget=0.7), "small")
    assert_close(pympo.load("small")(ids).logits, model(ids).logits, rtol=0, atol=1e-4)


def test_code_in_the_folder_is_not_run(cli, folder):
    (folder / "custom.py").write_text("open('ran', 'w')")
    edit_config(folder, model_type="custom", auto_map={"AutoConfig": "custom.Config"})
    assert "Cannot open" in cli.error("info", folder)
    assert not Path("ran").exists()


def test_pickled_weights_are_not_opened(cli, folder):
    torch.save(pympo.load(folder).state_dict(), folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()
    assert "safetensors" in cli.error("info", folder)


def test_missing_parts_are_named(cli, folder):
    assert "takes a PicoGPT" in cli.error("train", "--from", folder)
    for file in folder.glob("tokenizer*"):
        file.unlink()
    assert "no tokenizer" in cli.error("generate", folder, "--prompt", "a")
    edit_config(folder, num_hidden_layers=2)
    assert "lacks the weight" in cli.error("info", folder)


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_of_the_folder_opens(version):
    stored = Path(__file__).parents[1] / "formats" / f"huggingface-{version}"
    recorded = json.loads((stored / "expected.json").read_text())
    logits = pympo.load(stored)(torch.tensor([recorded["ids"]])).logits[0, -1]
    assert logits.tolist() == pytest.approx(recorded["logits"], abs=1e-5)


def test_what_save_pretrained_writes_of_a_compressed_model_opens(folder):
    small, ids = pympo.compress(pympo.load(folder), chi=2), torch.arange(9)[None]
    small.save_pretrained("saved")
    assert_close(pympo.load("saved")(ids).logits, small(ids).logits)


def test_padding_is_not_calibrated_on(folder):
    model, ids = pympo.load(folder), torch.randint(256, (4, 20))
    padded = {"input_ids": ids, "attention_mask": (torch.arange(20) < 8).long().expand(4, 20)}
    one, other = (pympo.compress(model, 2, calibration=[b]) for b in (padded, ids[:, :8]))
    assert_close(one(ids).logits, other(ids).logits, rtol=0, atol=1e-3)


def test_force_never_replaces_a_model_that_pympo_did_not_write(cli, folder, tiny_flags):
    assert "no run.json" in cli.error("train", "--dense", *tiny_flags, "--out", folder, "--force")
    cli("compress", folder, "--chi", 2, "--out", "small")
    assert "in the way" in cli.error("compress", "small", "--chi", 1, "--out", folder, "--force")
    assert [file.name for file in folder.glob("*.safetensors")] == ["model.safetensors"]


@pytest.fixture
def little_text(monkeypatch):
    monkeypatch.setattr("pympo.tasks.Task.default_calibration_tokens", 256)
    monkeypatch.setattr("pympo.tasks.streams.TOKENS_PER_STEP", 64)


def test_the_command_heals_without_data_as_python_does(cli, folder, little_text):
    report = cli.json("compress", folder, "--budget", 0.5, "--heal-steps", 4, "--out", "small")
    assert list(report["stages"]) == ["before", "compressed", "healed"]
    assert not Path("small-healing").exists()
    healed = pympo.heal(pympo.compress(folder, budget=0.5), folder, steps=4)
    assert_close(pympo.load("small").state_dict(), healed.state_dict(), rtol=0, atol=0)


def test_the_command_resumes_its_healing(cli, folder, corpus_file, little_text, monkeypatch):
    command = ["compress", folder, "--chi", 3, "--data", corpus_file, "--heal-steps", 4, "--out"]
    cli(*command, "unbroken")
    with monkeypatch.context() as patch:
        patch.setattr("pympo.training.fit.deferred_signals", lambda: nullcontext([2]))
        assert "--resume" in cli.failure(*command, "small")
    assert "--resume" in cli.error(*command, "small")
    assert "differs in --chi" in cli.error(*command, "small", "--resume", "--chi", 4)
    assert "Resuming at step 1" in cli(*command, "small", "--resume").stderr
    assert_close(*(pympo.load(name).state_dict() for name in ("small", "unbroken")), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["BertForMaskedLM", "BartForConditionalGeneration"])
def test_encoders_are_calibrated_and_healed_on_plain_text(cli, folder, corpus_file, kind):
    kind = getattr(transformers, kind)
    sizes = dict.fromkeys(["intermediate_size", "encoder_ffn_dim", "decoder_ffn_dim"], 32)
    sizes |= {"decoder_layers": 1, "decoder_attention_heads": 2}
    kind(kind.config_class(**SIZES, **sizes)).save_pretrained(folder)
    flags = ["--budget", 0.7, "--data", corpus_file, "--calibration-tokens", 64, "--heal-steps", 2]
    flags += [] if kind.config_class().is_encoder_decoder else ["--bits", 8]
    report = cli.json("compress", folder, *flags, "--out", "small")
    assert any(layer["output_error"] for layer in report["layers"])
    assert type(pympo.load("small")) is kind


def test_a_model_in_half_precision_heals_and_stays_so(cli, folder, little_text):
    pympo.load(folder).bfloat16().save_pretrained(folder)
    report = cli.json("compress", folder, "--budget", 0.7, "--heal-steps", 2, "--out", "small")
    assert report["loss"] < report["stages"]["before"]["loss"] + 0.1
    assert {p.dtype for p in pympo.load("small").parameters()} == {torch.bfloat16}


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.parametrize("folder", ["gpt2"], indirect=True)
def test_two_processes_heal_one_model(cli, folder, corpus_file, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    command = ["compress", folder, "--chi", 2, "--data", corpus_file, "--device", "cpu"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    torchrun += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
    torchrun += ["--local-addr", "127.0.0.1", "-m", "pympo", *map(str, command)]
    printed = subprocess.check_output([*torchrun, "--heal-steps", "8", "--out", "two", "--json"])
    stages, original = json.loads(printed)["stages"], pympo.load(folder)
    assert stages["healed"]["parameters"] < stages["before"]["parameters"]
    cli(*command, "--out", "unhealed")
    ids = torch.tensor([list(range(64, 96))])
    before, after = (
        divergence(pympo.load(name)(ids).logits, original(ids).logits)
        for name in ("unhealed", "two")
    )
    assert after < before


def test_replacing_a_model_spares_what_is_not_part_of_it(cli, folder, run):
    pympo.save(pympo.load(folder), folder := Path("copy"))
    kept = [folder / "model-best.safetensors", folder / "model.safetensors.bak"]
    for file in kept:
        file.write_text("mine")
    pympo.save(pympo.compress(folder, chi=2, method="svd"), folder, overwrite=True)
    assert [file.read_text() for file in kept] == ["mine", "mine"]
    assert not (folder / "model.safetensors").exists()
    assert "training run" in cli.error("compress", folder, "--chi", 2, "--out", run, "--force")
    assert "is a file" in cli.error("compress", folder, "--chi", 2, "--out", kept[0] / "x")
