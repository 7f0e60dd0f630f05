"""The hf-compact folder, opened by one other process in which pympo cannot be imported."""

import json
import os
import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo import InputError
from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import shrink
from pympo.nn.discovery import count_bytes
from pympo.nn.formats import WeightFormat, base
from pympo.nn.weights import find_weights, replace

T = pytest.importorskip("transformers", reason="needs the extra hf")
modeling_compact = pytest.importorskip("pympo.hf.modeling_compact")
S = pytest.importorskip("sentence_transformers", reason="needs sentence-transformers")

SAMPLE = Path(__file__).parents[1] / "formats" / "hf-compact-1"
IDS = torch.tensor([[2, 5, 30, 0, 17, 9, 3], [2, 6, 7, 8, 29, 11, 3]])
TEXTS = ["a b c", "z y"]

USER = """
import json, sys
sys.modules["pympo"] = None
import torch, transformers as T
from sentence_transformers import SentenceTransformer

torch.set_grad_enabled(False)
ids, texts, names, sample = json.load(sys.stdin)
ids, found, trust = torch.tensor(ids), {}, {"trust_remote_code": True}

def failure(call, *args, **options):
    try:
        call(*args, **options)
    except Exception as error:
        return str(error)

for name, auto in names.items():
    model = getattr(T, auto).from_pretrained(name, **trust)
    tensors = {t.data_ptr(): t.nbytes for t in model.state_dict().values()}
    found[name] = [type(model).__name__, model(ids)[0].tolist(), sum(tensors.values())]

causal = T.AutoModelForCausalLM.from_pretrained
model = causal("gpt 4 bits", dtype="bfloat16", device_map={"": "cpu"}, **trust)
model.tie_weights()
found["bfloat16"] = [str(model(ids)[0].dtype), model(ids)[0].float().tolist()]
found["trunk"] = T.AutoModel.from_pretrained("gpt 4 bits", **trust)(ids)[0].tolist()
writer = T.pipeline("text-generation", "gpt 4 bits", **trust)
found["written"] = writer("a b", max_new_tokens=4, do_sample=False, return_tensors=True)
found["labels"] = T.pipeline("text-classification", "classifier", **trust)(texts)
found["vectors"] = SentenceTransformer("embedder", **trust).encode(texts).tolist()
found["sample"] = causal(sample, **trust)(ids[:1])[0][0, -1].tolist()
found["failures"] = [
    failure(causal, "gpt 4 bits"),
    failure(causal, "gpt 4 bits", trust_remote_code=False),
    failure(T.GPT2LMHeadModel.from_pretrained, "gpt 4 bits", **trust),
    failure(T.pipeline, "text-generation", "gpt 4 bits"),
    failure(SentenceTransformer, "embedder"),
]
found["saving"] = failure(model.save_pretrained, "again")
with open("found.json", "w") as file:
    json.dump(found, file)
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory, tiny, in_format, letters):
    """The folder of the exports, their models, and what the other process made of them."""
    torch.manual_seed(0)
    root, models = tmp_path_factory.mktemp("compact"), {}
    for name in in_format.names:  # a tied head, a padding row, and tall and wide layers
        models[f"bert {name}"] = in_format(tiny("BertForMaskedLM", num_hidden_layers=1), name)
    for name in ("cores", "4 bits", "factored"):  # Conv1D
        models[f"gpt {name}"] = in_format(tiny("GPT2LMHeadModel"), name)
    for name, chi in {"shared": None, "repeated": None, "chain": 3, "tree": 3}.items():
        llama = tiny("LlamaForCausalLM", initializer_range=0.3)
        models[f"llama {name}"] = pympo.to_network(llama, name, chi=chi, fit=False)
    models["llama rounded"] = shrink(
        deepcopy(models["llama chain"]), CompressionConfig(bits=4), None
    )
    models["dense"] = tiny("LlamaForCausalLM")
    models["classifier"] = in_format(tiny("BertForSequenceClassification"), "factored")
    for name, model in models.items():
        pympo.export(model, root / name, "hf-compact", tokenizer=letters())

    pympo.save(pympo.compress(tiny("GPT2LMHeadModel"), chi=6), root / "rounded", bits=8)
    pympo.export(root / "rounded", root / "on disk", "hf-compact")
    models["on disk"] = pympo.load(root / "rounded")

    pympo.save(tiny("BertModel"), root / "encoder", tokenizer=letters())
    embedder = S.SentenceTransformer(str(root / "encoder"), device="cpu")
    embedder.append(S.sentence_transformer.modules.Dense(24, 5))
    in_format(embedder[0].auto_model, "bands")
    pympo.export(embedder, root / "embedder", "hf-compact")

    autos = {"b": "AutoModelForMaskedLM", "c": "AutoModelForSequenceClassification"}
    names = {name: autos.get(name[0], "AutoModelForCausalLM") for name in models}
    subprocess.run(
        [sys.executable, "-c", USER],
        input=json.dumps([IDS.tolist(), TEXTS, names, str(SAMPLE)]).encode(),
        cwd=root,
        env=os.environ | {"HF_MODULES_CACHE": str(root / "modules")},
        check=True,
    )
    return root, models, embedder, json.loads((root / "found.json").read_text())


def test_every_format_gives_the_same_outputs_and_stays_packed(exported):
    _, models, _, found = exported
    held = {type(m) for model in models.values() for m in model.modules()}
    assert held >= {base.FORMATS[mark] for mark in modeling_compact.FORMATS}
    for name, model in models.items():
        kind, outputs, size = found[name]
        assert kind == type(model).__name__
        assert_close(torch.tensor(outputs), model(IDS)[0], rtol=1e-3, atol=1e-4, msg=name)
        assert size <= count_bytes(model), name


def test_options_of_from_pretrained_and_the_model_without_its_head(exported):
    _, models, _, found = exported
    model, (dtype, outputs) = models["gpt 4 bits"], found["bfloat16"]
    assert dtype == "torch.bfloat16"
    assert (torch.tensor(outputs) - model(IDS)[0]).norm() < 0.05 * model(IDS)[0].norm()
    assert_close(torch.tensor(found["trunk"]), model.transformer(IDS)[0], rtol=1e-3, atol=1e-4)


def test_pipelines_and_sentence_transformers(exported, letters):
    _, models, embedder, found = exported
    (written,) = (each["generated_token_ids"] for each in found["written"])
    prompt = torch.tensor([written[:-4]])
    assert models["gpt 4 bits"].generate(prompt, max_new_tokens=4)[0].tolist() == written
    logits = models["classifier"](**letters()(TEXTS, padding=True, return_tensors="pt")).logits
    scores = [label["score"] for label in found["labels"]]
    assert scores == pytest.approx(logits.softmax(1).amax(1).tolist(), abs=1e-5)
    assert_close(torch.tensor(found["vectors"]), embedder.encode(TEXTS, convert_to_tensor=True))


def test_it_never_gives_random_weights(exported):
    *_, found = exported
    assert ["trust_remote_code=True" in str(each) for each in found["failures"]] == [True] * 5
    assert "cannot be saved" in found["saving"]


def test_the_weights_are_no_larger_than_pympos_own(exported):
    root, models, *_ = exported
    pympo.save(models["gpt factored"], "own")
    for ours, theirs in ((Path("own"), "gpt factored"), (root / "rounded", "on disk")):
        sizes = [(each / "pympo.safetensors").stat().st_size for each in (ours, root / theirs)]
        assert sizes[1] < sizes[0] + 1000


def test_version_1_opens_with_its_own_code_and_with_pympo(exported):
    expected = json.loads((SAMPLE / "expected.json").read_text())
    assert expected["ids"] == IDS[0].tolist()
    for logits in (exported[-1]["sample"], pympo.load(SAMPLE)(IDS[:1])[0][0, -1].tolist()):
        assert logits == pytest.approx(expected["logits"], abs=1e-4)


def test_pympo_opens_it_without_its_code_and_passes_none_on(cli, tiny, in_format):
    model = in_format(tiny("GPT2LMHeadModel"), "4 bits")
    pympo.save(model, "small")
    cli("export", "small", "--format", "hf-compact", "--out", "compact")
    Path("compact/modeling_compact.py").write_text("open('ran', 'w')")
    with pytest.warns(UserWarning, match="modeling_compact.py has changed"):
        opened = pympo.load("compact")
    assert_close(opened(IDS).logits, model(IDS).logits)
    Path("compact/modeling_compact.py").unlink()
    pympo.export(opened, "compact", "hf", overwrite=True)
    assert not Path("ran").exists()
    assert not Path("compact/modeling_compact.py").exists()
    dense = T.AutoModelForCausalLM.from_pretrained("compact", trust_remote_code=True)
    assert_close(dense(IDS).logits, model(IDS).logits)
    assert "Hugging Face" in cli.error(
        "export", "shakespeare-tiny", "--format", "hf-compact", "--out", "no"
    )


@pytest.mark.parametrize(("mark", "problem"), [("novel", "no code"), ("entries", "differently")])
def test_a_format_that_its_code_does_not_know_is_refused(tiny, monkeypatch, mark, problem):
    class Doubled(WeightFormat):
        def __init__(self, values):
            super().__init__()
            self.shape = tuple(values.shape)
            self.register_parameter(mark, torch.nn.Parameter(values))

        @classmethod
        def from_tensors(cls, tensors, shape=None):
            return cls(tensors[mark])

        def multiply(self, x, bias=None):
            return torch.nn.functional.linear(x, 2 * self.get_parameter(mark), bias)

    monkeypatch.setitem(base.FORMATS, mark, Doubled)
    model = tiny("LlamaForCausalLM")
    weight = find_weights(model)[1]
    replace(model, {weight: Doubled(torch.randn(weight.shape))})
    with pytest.raises(InputError, match=f"{problem}.*format='hf'"):
        pympo.export(model, "compact", "hf-compact")
    assert not Path("compact").exists()
