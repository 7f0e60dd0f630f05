"""`pympo train --architecture`."""

import json
import shutil
from fnmatch import fnmatch
from pathlib import Path
from warnings import catch_warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo.hf import untrained
from pympo.training.recipes import subword_recipe

T = pytest.importorskip("transformers", reason="needs the extra hf")
tokenizers = pytest.importorskip("tokenizers", reason="needs the extra hf")

SAMPLE = Path(__file__).parents[1] / "formats" / "run-4-architecture"
SMALL = {"width": 16, "layers": 1, "context": 12, "steps": 4, "device": "cpu"}


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("pympo.picogpt.folder.plot_curves", lambda _: b"")


@pytest.fixture
def weightless(text):
    """Writes a config at its full default size, with a tokenizer that starts each text with BOS."""

    def write(kind="llama", **settings):
        vocabulary = {w: k for k, w in enumerate(["?", "<s>", *sorted({*text.split()}), "</s>"])}
        words = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "?"))
        words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
        words.post_processor = tokenizers.processors.TemplateProcessing(
            single="<s> $A", special_tokens=[("<s>", 1)]
        )
        special = {"bos_token": "<s>", "eos_token": "</s>"}
        T.PreTrainedTokenizerFast(tokenizer_object=words, **special).save_pretrained(kind)
        T.AutoConfig.for_model(kind, vocab_size=8, **settings).save_pretrained(kind)
        return Path(kind).absolute()

    return write


@pytest.fixture
def train(weightless, corpus_file):
    def run(**options):
        options.setdefault("architecture", None if "architecture" in options else weightless())
        return pympo.train(**{"data": corpus_file, "out": "run"} | SMALL | options)

    return run


def stop_at(step):
    def callback(metrics):
        if metrics["step"] == step:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(
    ("kind", "settings", "options"),
    [
        ("llama", {"dtype": "bfloat16"}, {"chi": 3, "sites": 3}),
        ("gpt2", {}, {"chi": 2, "low_rank": True}),
        ("gpt2", {}, {"dense": True}),
        ("opt", {}, {"chi": 2, "target": "*"}),
        ("qwen3", {"num_key_value_heads": 16}, {"budget": 1_200, "steps": 6, "mlp_width": 16}),
        ("gemma3_text", {}, {"chi": 2, "target": "*", "heads": 4}),
    ],
)
def test_a_run_resumes_exactly_and_opens_with_its_score(train, weightless, kind, settings, options):
    options = options | {"architecture": weightless(kind, **settings), "save_every": 2}
    whole = train(**options, out="whole")
    with pytest.raises(KeyboardInterrupt):
        train(**options, callback=stop_at(3))
    shutil.rmtree(kind)
    steps = []
    resumed = pympo.train(resume=True, out="run", callback=lambda m: steps.append(m["step"]))
    assert steps[0] == 3 and resumed.score == whole.score
    opened = pympo.load("run")
    assert_close(opened.state_dict(), whole.model.state_dict(), rtol=0, atol=0)
    assert (opened.dtype, opened.config.vocab_size) == (torch.float32, 12)
    assert opened.generation_config.eos_token_id == 11
    assert sum(p.numel() for p in opened.parameters()) <= options.get("budget", 10**4)
    assert pympo.evaluate("run").loss == pytest.approx(whole.score.loss, abs=1e-6)


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({}, (9, 3, 64, 1536)),
        ({"width": 384}, (6, 2, 64, 1024)),
        ({"width": 96}, (2, 2, 48, 256)),
        ({"heads": 18, "mlp_width": 7}, (18, 6, 32, 7)),
    ],
)
def test_sizes_that_are_left_out_keep_the_proportions(stated, expected):
    sizes = {"num_attention_heads": 9, "num_key_value_heads": 3, "intermediate_size": 1536}
    config = T.LlamaConfig(hidden_size=576, **sizes)
    config = untrained.resized(config, untrained.sizes_of(config, stated))
    names = "num_attention_heads", "num_key_value_heads", "head_dim", "intermediate_size"
    assert tuple(getattr(config, name) for name in names) == expected


def test_kinds_of_layer_repeat_in_their_pattern():
    config = T.Gemma2Config(num_hidden_layers=2)
    config = untrained.resized(config, untrained.sizes_of(config, {"layers": 3, "width": 64}))
    assert config.layer_types == ["sliding_attention", "full_attention", "sliding_attention"]
    assert config.query_pre_attn_scalar == config.head_dim == 64


def test_experts_narrow_with_the_model():
    config = T.Qwen3MoeConfig(hidden_size=2048, moe_intermediate_size=768)
    config = untrained.resized(config, untrained.sizes_of(config, {"width": 128}))
    assert config.moe_intermediate_size == 48


def test_the_default_run_makes_about_four_passes_at_a_rate_for_its_width():
    recipes = [subword_recipe(*each, 2_000) for each in [(64, 9), (512, 10**6), (128, 10**9)]]
    found = [(recipe.steps, recipe.learning_rate) for recipe in recipes]
    assert found == [(100, 6e-3), (500, 3e-3), (8_000, 6e-3)]


def test_the_chosen_layers_are_mpos_and_the_model_learns(train):
    whole = train(chi=2, out="whole").model
    assert type(whole.lm_head) is nn.Linear and whole.model.layers[0].self_attn.k_proj.bonds
    result = train(chi=3, target="mlp.*", modes="up_proj=3,15:8,2", steps=30, lr=0.03)
    block = result.model.model.layers[0]
    assert (block.mlp.up_proj.out_modes, block.mlp.down_proj.bonds) == ((3, 15), (3,))
    assert type(block.self_attn.q_proj) is nn.Linear
    assert result.score.loss < 2.3  # nine words are equally likely, of twelve tokens


def test_every_command_takes_the_run(cli, weightless, corpus_file, tmp_path):
    flags = ["--architecture", weightless(), "--data", corpus_file, "--width", 32, "--layers", 1]
    flags += ["--context", 12, "--steps", 3]
    cli("train", "--dense", *flags)
    trained = cli.json("train", "--chi", 4, "--teacher", "runs/llama-dense", *flags)
    run = trained["out"]
    assert Path(run) == Path("runs/llama-chi4")
    for file in Path("runs").glob("*/*"):
        assert json.dumps(str(tmp_path))[1:-1].encode() not in file.read_bytes()
    dense = T.AutoModelForCausalLM.from_pretrained("runs/llama-dense")
    assert_close(dense.state_dict(), pympo.load("runs/llama-dense").state_dict(), rtol=0, atol=0)
    assert cli.json("train", "--resume", "--out", run) == trained
    assert cli.json("info", run)["parameters"] == trained["parameters"]
    assert 1 < len(cli("generate", run, "--prompt", "tea", "--temperature", 0).stdout.split()) < 12
    cli("export", run, "--format", "hf", "--out", "plain")
    exported = cli.json("eval", "plain", "--data", corpus_file)
    assert exported["loss"] == pytest.approx(trained["loss"], abs=1e-5)
    cli("compress", run, "--chi", 2, "--out", "small")
    assert cli.json("info", "small")["parameters"] < trained["parameters"]
    cli("finetune", run, "--steps", 1, "--out", "tuned")
    assert pympo.generate("tuned", "tea", 2).startswith("tea")
    assert "is a Hugging Face model" in cli.error("parity", run)
    assert "is a Hugging Face model" in cli.error("train", "--from", run)
    assert "holds a training run" in cli.error(
        "compress", run, "--chi", 2, "--force", "--out", "runs/llama-dense"
    )
    assert f"{trained['loss']:.3f}" in cli("report", "runs").stdout
    cli("train", "--dense", *flags[2:])
    assert "different tokens" in cli.error("report", "runs", "--force")


def test_records_are_scored_as_eval_scores_them(train, text):
    lines = (json.dumps({"text": line}) for line in text.splitlines())
    Path("rows.jsonl").write_text("\n".join(lines))
    score, again = train(chi=2, data="rows.jsonl").score, pympo.evaluate("run")
    assert (again.loss, again.tokens) == (pytest.approx(score.loss, abs=1e-6), score.tokens)


def test_force_replaces_only_what_the_run_wrote(train, weightless, corpus_file):
    train(dense=True)
    Path("run/notes.txt").touch()
    train(chi=2, force=True)
    assert not Path("run/model.safetensors").exists()
    with pytest.raises(pympo.InputError, match="would replace"):
        train(chi=2, force=True, architecture="run")
    with pytest.raises(pympo.InputError, match=r"config\.json is in the way"):
        train(chi=2, force=True, architecture="run", out=weightless())
    Path("texts").mkdir()
    with pytest.raises(pympo.InputError, match="would join the corpus"):
        train(chi=2, data=Path(shutil.copy(corpus_file, "texts")).parent, out="texts")
    train(chi=2, force=True, architecture=None)
    assert isinstance(pympo.load("run"), pympo.PicoGPT)
    assert Path("run/notes.txt").exists() and not list(Path("run").glob("*config*"))


@pytest.mark.parametrize(
    ("kind", "options", "problem"),
    [
        ("bert", {}, "bert model is no causal"),
        ("t5", {}, "t5 model is no causal"),
        ("llama", {"heads": 16}, "heads of an even size"),
        ("llama", {"width": 10**6}, "the limit is"),
        ("llama", {"context": 999}, "too short: it has 80. tokens"),
        ("llama", {"network": "shared"}, "is for a PicoGPT"),
        ("llama", {"recipe": "paper"}, "is for a PicoGPT"),
        ("llama", {"teacher": "shakespeare-tiny"}, "needs the student's tokens"),
        ("llama", {"target": "query"}, "matches no linear layer"),
        ("llama", {"architecture": "shakespeare-tiny"}, "no folder with a Hugging Face"),
        ("bloom", {"mlp_width": 8}, "has no mlp_width"),
    ],
)
def test_what_makes_no_sense_is_refused(train, weightless, kind, options, problem):
    with pytest.raises(pympo.InputError, match=problem):
        train(**{"chi": 2, "architecture": weightless(kind)} | options)
    assert not Path("run").exists()


def test_no_weights_are_fetched(train, weightless, monkeypatch):
    def download(name, allow_patterns, **_):
        files = "config.json", "tokenizer.json", "model.safetensors", "pytorch_model.bin"
        fetched.extend(f for f in files if any(fnmatch(f, p) for p in allow_patterns))
        return weightless()

    fetched = []
    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    monkeypatch.setattr("pympo.hf.hub.is_offline", lambda _: False)
    for _ in range(2):
        train(chi=2, architecture="owner/model", resume=True)
    assert fetched == ["config.json", "tokenizer.json"]
    with pytest.raises(pympo.InputError, match="it has owner/model, not owner/other"):
        train(chi=2, architecture="owner/other", resume=True)


@pytest.mark.parametrize("name", ["config.json", "tokenizer.json"])
def test_a_run_does_not_resume_with_other_files(name):
    shutil.copytree(SAMPLE, "run")
    file = Path("run", name)
    file.write_text(file.read_text().replace("silu", "gelu").replace("tea", "ale"))
    with pytest.raises(pympo.InputError, match=f"{name} has changed"):
        pympo.train(resume=True, out="run", data="run/corpus.txt")
    with (
        pytest.raises(pympo.InputError, match=r"edited|not the one"),
        catch_warnings(action="ignore"),
    ):
        pympo.load("run")


def test_a_stored_run_opens_and_resumes():
    shutil.copytree(SAMPLE, "run")
    expected = json.loads(Path("run/expected.json").read_text())
    assert pympo.evaluate("run", "run/corpus.txt").loss == pytest.approx(expected["stored"], 1e-5)
    finished = pympo.train(resume=True, out="run", data="run/corpus.txt", device="cpu")
    assert finished.score.loss == pytest.approx(expected["finished"], 1e-4)
