"""Adapters on transformers models: saved alone, in `Trainer`, and exported."""

import json
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import pympo
from pympo import InputError
from pympo.nn.formats.adapted import adapted_in

transformers = pytest.importorskip("transformers", reason="needs the extra hf")
IDS = torch.arange(5, 25).view(2, 10)
SIZES = {"hidden_size": 48, "intermediate_size": 100}


@pytest.fixture(params=["mpo", "shared"])
def kind(request):
    return request.param


@pytest.fixture
def base(tiny, letters):
    """`base(name)` saves a model of that class in the folder base, and loads it from there."""

    def make(name="GPT2LMHeadModel", **changes):
        pympo.save(tiny(name, **SIZES | changes), "base", tokenizer=letters())
        return pympo.load("base")

    return make


def tuned(model, kind="mpo"):
    for parameter in pympo.add_adapter(model, kind, 2).parameters():
        if parameter.requires_grad:
            torch.nn.init.normal_(parameter, std=0.3)
    return model


def trainable(model):
    return {name: p for name, p in model.named_parameters() if p.requires_grad}


def stored_floats(folder):
    (file,) = Path(folder).glob("*.safetensors")
    return sum(t.numel() for t in safetensors.torch.load_file(file).values() if t.ndim > 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("save", [pympo.save, lambda model, path: model.save_pretrained(path)])
@pytest.mark.parametrize("variant", ["dense", "compressed", "bfloat16"])
def test_it_saves_alone_and_opens_on_its_base(base, kind, save, variant, in_format):
    model = base()
    if variant == "compressed":
        pympo.save(in_format(model, "4 bits"), "base", overwrite=True)
    model = pympo.load("base").to(torch.bfloat16 if variant == "bfloat16" else torch.float32)
    save(tuned(model, kind), "tuned")
    assert stored_floats("tuned") == sum(p.numel() for p in trainable(model).values())
    assert not list(Path("tuned").glob("tokenizer*"))
    loaded = pympo.load("tuned")
    assert torch.equal(loaded(IDS).logits, model(IDS).logits)
    assert trainable(loaded).keys() == trainable(model).keys()
    assert len(list(loaded.parameters())) == len(list(model.parameters()))  # the same ties
    pympo.save(loaded, "again")
    assert torch.equal(pympo.load("again")(IDS).logits, model(IDS).logits)


def test_a_new_head_is_saved_with_it(base):
    base("BertForMaskedLM")
    model = transformers.BertForSequenceClassification.from_pretrained("base", num_labels=3)
    tuned(model).classifier.requires_grad_(True)
    model.bert.pooler.requires_grad_(True)
    pympo.save(model, "tuned")
    loaded = pympo.load("tuned")
    assert torch.equal(loaded(IDS).logits, model(IDS).logits)
    assert trainable(loaded).keys() == trainable(model).keys()


def test_weights_that_changed_since_loading_are_kept(base):
    model = tuned(pympo.compress(base(), chi=4))
    with pytest.warns(UserWarning, match="frozen weights are not those of"):
        pympo.save(model, "tuned")
    assert torch.equal(pympo.load("tuned")(IDS).logits, model(IDS).logits)


def test_without_a_known_base_it_is_saved_whole(tiny, kind):
    model = tuned(tiny("GPT2LMHeadModel"), kind)
    with pytest.warns(UserWarning, match="whole model is saved"):
        pympo.save(model, "tuned")
    loaded = pympo.load("tuned")
    assert torch.equal(loaded(IDS).logits, model(IDS).logits)
    assert trainable(loaded).keys() == trainable(model).keys()


def test_a_base_that_moved_changed_or_went(base, tiny):
    model = tuned(base())
    pympo.save(model, "tuned")
    Path("project").mkdir()
    for name in ("base", "tuned"):
        shutil.move(name, "project")
    assert torch.equal(pympo.load("project/tuned")(IDS).logits, model(IDS).logits)
    shutil.move("project/base", "elsewhere")
    with pytest.raises(InputError, match="adapter for base, which cannot be found"):
        pympo.load("project/tuned")
    found = pympo.load("project/tuned", base="elsewhere")
    assert torch.equal(found(IDS).logits, model(IDS).logits)
    assert torch.equal(pympo.load("project/tuned")(IDS).logits, model(IDS).logits)
    shutil.rmtree("elsewhere")
    for other in (tiny("GPT2LMHeadModel", **SIZES), tiny("BertModel")):
        pympo.save(other, "base", overwrite=True)
        with pytest.raises(InputError, match="not the ones that it was trained on"):
            pympo.load("project/tuned")
    with pytest.raises(InputError, match="not the ones that it was trained on"):
        pympo.load("project/tuned", base="project/tuned")
    with pytest.raises(InputError, match="is a whole model"):
        pympo.load("base", base="elsewhere")


def test_a_base_with_another_tokenizer_is_refused(base, letters):
    pympo.save(tuned(base()), "tuned")
    letters(backwards=True).save_pretrained("base")
    with pytest.raises(InputError, match=r"tokenizer in .*base is not the one"):
        pympo.load("tuned")


def test_it_is_never_saved_over_its_base(base):
    model = tuned(base(), "shared")
    for save in (
        lambda: pympo.save(model, "base", overwrite=True),
        lambda: model.save_pretrained("base"),
        lambda: pympo.export(model, "base", "lora", overwrite=True),
        lambda: pympo.export(model, "base", "hf", overwrite=True),
        lambda: pympo.compress(model, chi=2, out="base", overwrite=True),
    ):
        with pytest.raises(InputError, match="would be lost"):
            save()
    assert not adapted_in(pympo.load("base"))


def test_a_tokenizer_of_its_own_travels_with_it(base, letters):
    pympo.save(tuned(base()), "tuned", tokenizer=letters(True))
    pympo.save(pympo.load("tuned"), "again")
    shutil.rmtree("tuned")
    pympo.export("again", "whole", "hf")
    assert transformers.AutoTokenizer.from_pretrained("whole").vocab == letters(True).vocab


@pytest.mark.parametrize("checkpointing", [False, True])
def test_trainer_trains_checkpoints_and_resumes(base, kind, checkpointing):
    base(resid_pdrop=0.0, embd_pdrop=0.0, attn_pdrop=0.0)

    def train(out, **options):
        model = pympo.add_adapter(pympo.load("base"), kind, 2)
        if checkpointing:
            model.gradient_checkpointing_enable()
        arguments = transformers.TrainingArguments(
            out,
            max_steps=4,
            save_steps=2,
            learning_rate=0.01,
            use_cpu=True,
            report_to=[],
        )
        data = [{"input_ids": row, "labels": row} for row in IDS]
        transformers.Trainer(model, arguments, train_dataset=data).train(**options)
        return model.eval()

    whole = train("first")
    assert whole(IDS, labels=IDS).loss < pympo.load("base")(IDS, labels=IDS).loss
    assert torch.equal(pympo.load("first/checkpoint-4")(IDS).logits, whole(IDS).logits)
    resumed = train("second", resume_from_checkpoint="first/checkpoint-2")
    assert_close(resumed(IDS).logits, whole(IDS).logits)


@pytest.mark.parametrize(
    "name", ["GPT2LMHeadModel", "LlamaForCausalLM", "BertForSequenceClassification", "BertModel"]
)
def test_peft_loads_the_shared_train_as_a_lora(base, name, cli):
    peft = pytest.importorskip("peft")
    model = tuned(base(name), "shared")
    next(m for m in model.modules() if "Norm" in type(m).__name__).weight.data += 0.5
    pympo.save(model, "tuned")
    cli("export", "tuned", "--format", "lora", "--out", "lora")
    config = json.loads(Path("lora/adapter_config.json").read_text())
    assert (config["peft_type"], config["r"]) == ("LORA", 2)
    theirs = peft.PeftModel.from_pretrained(pympo.load("base"), "lora").eval()
    assert_close(theirs(IDS)[0], model(IDS)[0], atol=1e-5, rtol=1e-4)
    assert not torch.allclose(pympo.load("base")(IDS)[0], model(IDS)[0], atol=1e-3)
    assert_close(theirs.merge_and_unload()(IDS)[0], model(IDS)[0], atol=1e-5, rtol=1e-4)


def test_the_lora_has_added_tokens_in_its_table_and_its_tied_head(base, letters):
    peft = pytest.importorskip("peft")
    model, tokenizer = base(), letters()
    tokenizer.add_tokens(["thee", "thou"])
    model.resize_token_embeddings(len(tokenizer))
    model.get_input_embeddings().weight.data *= 3
    pympo.export(tuned(model, "shared"), "lora", "lora", tokenizer=tokenizer)
    (plain := pympo.load("base")).resize_token_embeddings(len(tokenizer))
    theirs = peft.PeftModel.from_pretrained(plain, "lora").eval()
    assert_close(theirs(IDS).logits, model(IDS).logits, atol=1e-5, rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_it_replaces_a_whole_model_without_missing_the_tokenizer(base):
    model = base()
    pympo.save(model, "out")
    pympo.save(tuned(model), "out", overwrite=True)
    assert adapted_in(pympo.load("out"))


def test_what_is_no_lora_is_refused(base, in_format):
    model = base()
    with pytest.raises(InputError, match="has no adapter"):
        pympo.export(model, "lora", "lora")
    with pytest.raises(InputError, match="not of low rank"):
        pympo.export(tuned(model), "lora", "lora")
    with pytest.raises(InputError, match="base is compressed"):
        pympo.export(tuned(in_format(pympo.load("base"), "8 bits"), "shared"), "lora", "lora")
    assert not Path("lora").exists()


def test_the_dense_export_is_merged_and_leaves_the_live_model(base, kind):
    model = tuned(base(), kind)
    pympo.export(model, "whole", "hf")
    plain = transformers.GPT2LMHeadModel.from_pretrained("whole")
    assert_close(plain(IDS).logits, model(IDS).logits, atol=1e-5, rtol=1e-4)
    assert adapted_in(model)


@pytest.mark.parametrize("compressed", [False, True])
def test_hf_compact_keeps_it_only_beside_compressed_weights(base, kind, in_format, compressed):
    model = tuned(in_format(base(), "4 bits") if compressed else base(), kind)
    pympo.export(model, "compact", "hf-compact")
    shutil.rmtree("base")
    loaded = pympo.load("compact")
    assert bool(adapted_in(loaded)) == compressed
    assert_close(loaded(IDS).logits, model(IDS).logits, atol=1e-5, rtol=1e-4)


def test_onnx_keeps_it_beside_compressed_weights(base, kind, in_format):
    onnxruntime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    model = pympo.add_adapter(in_format(base("BertModel"), "low rank"), kind, 2, "output.dense")
    for parameter in trainable(model).values():
        torch.nn.init.normal_(parameter, std=0.3)
    session = onnxruntime.InferenceSession(pympo.export(model, "onnx", "onnx") / "model.onnx")
    inputs = {"input_ids": IDS, "attention_mask": IDS**0, "token_type_ids": 0 * IDS}
    (found,) = session.run(["last_hidden_state"], {k: t.numpy() for k, t in inputs.items()})
    assert_close(torch.from_numpy(found), model(IDS)[0], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", ["adapter-1", "adapter-1-huggingface", "adapter-2-huggingface"])
def test_the_stored_samples_open(name):
    sample = Path(__file__).parents[1] / "formats" / name
    expected = json.loads((sample / "expected.json").read_text())
    output = pympo.load(sample)(torch.tensor([expected["ids"]]))
    logits = getattr(output, "logits", output)[0, -1]
    assert logits.tolist() == pytest.approx(expected["logits"], abs=1e-4)
