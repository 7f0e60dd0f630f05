"""`pympo finetune`, and its result wherever a MODEL is taken."""

import os
import random
import shutil
import signal
from pathlib import Path

import pytest
import torch

import pympo
from pympo import InputError
from pympo.api.models import open_task
from pympo.nn.adapters import describe_adapter
from pympo.nn.discovery import fingerprint
from pympo.nn.formats.adapted import adapted_in
from pympo.system.devices import Workers

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "film", "a", "very"]


@pytest.fixture
def picogpt(text, corpus_file):
    alphabet = "".join(sorted(set(text)))
    model = pympo.PicoGPT(pympo.GPTConfig(len(alphabet), 32, 2, 2, 16), alphabet)
    model.head.weight.data *= 6
    pympo.save(model, "base.safetensors")
    return ["base.safetensors", "--data", corpus_file, "--device", "cpu"]


@pytest.fixture
def saved():
    """`saved(name)` writes a tiny transformers model of that class to the folder base."""
    transformers = pytest.importorskip("transformers", reason="needs the extra hf")

    def save(name, **changes):
        sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
        sizes |= {"vocab_size": len(WORDS), "intermediate_size": 48, "pad_token_id": 0}
        sizes |= {"max_position_embeddings": 32, "initializer_range": 0.2}
        kind = getattr(transformers, name)
        tokenizer = transformers.BertTokenizer(vocab={word: k for k, word in enumerate(WORDS)})
        pympo.save(kind(kind.config_class(**sizes | changes)), "base", tokenizer=tokenizer)
        return "base"

    return save


@pytest.fixture
def reviews():
    draw, rows = random.Random(0), ["text,label"]
    for _ in range(200):
        word = draw.choice(["good", "bad"])
        rows.append(f"a {'very ' * draw.randrange(3)}{word} film,{word.upper()}")
    Path("reviews.csv").write_text("\n".join(rows))
    return "reviews.csv"


def stop_at(step):
    return lambda metrics: metrics["step"] == step and os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize("adapter", ["mpo", "shared"])
def test_a_picogpt_learns_and_its_adapter_is_a_model(cli, picogpt, adapter):
    report = cli.json("finetune", *picogpt, "--adapter", adapter, "--steps", 20, "--out", "tuned")
    assert report["after"]["loss"] < report["before"]["loss"] - 0.1
    assert report["bytes"] < Path("base.safetensors").stat().st_size / 3
    assert sorted(path.name for path in Path().glob("*tuned*")) == ["tuned"]
    assert cli.json("eval", "tuned")["loss"] == pytest.approx(report["after"]["loss"])
    about = cli.json("info", "tuned")["adapter"]
    assert about == report["adapter"] | {"base": str(Path("base.safetensors").absolute())}
    described = cli("info", "tuned").stdout
    assert f"adapter     {adapter}, χ = " in described
    assert ("adapted by 4·8 × 8·4" in described) == (adapter == "mpo")
    assert cli("generate", "tuned", "--prompt", "the", "--tokens", 3).stdout.startswith("the")
    for file_format in ("picogpt", "mpo"):
        cli("export", "tuned", "--format", file_format, "--out", file_format)
        exported = cli.json("eval", file_format, *picogpt[1:])
        assert exported["loss"] == pytest.approx(report["after"]["loss"], abs=1e-4)
    small = cli.json("compress", "tuned", "--chi", 4, "--heal-steps", 1, "--out", "small")
    assert small["stages"]["before"]["loss"] == pytest.approx(report["after"]["loss"], abs=1e-4)
    cli("train", "--from", "tuned", "--teacher", "tuned", "--steps", 1, "--out", "run")
    assert not adapted_in(pympo.load("run"))

    further = cli.json("finetune", "tuned", "--steps", 5, "--out", "further")
    assert "this job reads" in cli.error("finetune", "tuned", "--out", "tuned", "--force")
    assert (further["before"], further["adapter"]) == (report["after"], report["adapter"])
    assert "leave out --chi" in cli.error("finetune", "tuned", "--chi", 3, "--out", "other")


def test_a_causal_model_learns_and_a_live_one_is_left_alone(saved):
    model = pympo.load(saved("LlamaForCausalLM")).bfloat16()
    Path("book.txt").write_text("a very good film " * 100)
    before, steps = fingerprint(model), []
    tuned = pympo.finetune(model, "book.txt", steps=10, out="tuned", callback=steps.append)
    assert (fingerprint(model), adapted_in(model), tuned.dtype) == (before, {}, torch.bfloat16)
    assert [metrics["step"] for metrics in steps] == list(range(1, 11))
    scores = tuned.finetuning_scores
    assert scores["after"]["loss"] < scores["before"]["loss"] - 0.1
    assert pympo.evaluate("tuned", "book.txt").loss == pytest.approx(scores["after"]["loss"], 0.01)


@pytest.mark.parametrize("name", ["BertForMaskedLM", "BertModel", "RobertaModel"])
def test_an_encoder_gets_a_head_for_the_labels(cli, saved, reviews, name):
    peft = pytest.importorskip("peft")
    flags = "--data", reviews, "--adapter", "shared", "--steps", 30, "--batch-size", 8
    report = cli.json("finetune", saved(name), *flags, "--out", "tuned")
    assert report["after"]["accuracy"] == 1
    assert report["trained_parameters"] > report["adapter"]["parameters"]
    assert cli.json("info", "tuned")["classes"] == ["BAD", "GOOD"]
    assert cli.json("eval", "tuned", "--data", reviews)["accuracy"] == 1
    cli("export", "tuned", "--format", "lora", "--out", "lora")
    theirs = peft.AutoPeftModelForSequenceClassification.from_pretrained("lora").eval()
    ids = torch.tensor([[2, 8, 5, 7, 3]])
    torch.testing.assert_close(theirs(ids).logits, pympo.load("tuned")(ids).logits)


def test_a_classifier_keeps_its_head(cli, saved, reviews):
    base = saved("BertForSequenceClassification", id2label={0: "good", 1: "bad"})
    report = cli.json("finetune", base, "--data", reviews, "--steps", 20, "--out", "tuned")
    assert report["trained_parameters"] == report["adapter"]["parameters"]
    assert report["after"]["loss"] < report["before"]["loss"]


def test_a_live_classifiers_head_trains_only_if_it_is_new(saved, reviews):
    from transformers import BertForSequenceClassification as Classifier

    for base, is_new in (("BertForMaskedLM", True), ("BertForSequenceClassification", False)):
        shutil.rmtree("base", ignore_errors=True)
        model = Classifier.from_pretrained(saved(base, id2label={0: "good", 1: "bad"}))
        tuned = pympo.finetune(model, reviews, steps=3)
        for name in ("classifier.weight", "classifier.bias", "bert.pooler.dense.weight"):
            assert torch.equal(tuned.get_parameter(name), model.get_parameter(name)) != is_new


def test_labels_for_a_model_that_cannot_learn_them(saved, reviews):
    pympo.save(pympo.add_adapter(pympo.load(saved("BertModel"))), "encoder")
    with pytest.raises(InputError, match="merge the adapter first"):
        pympo.finetune("encoder", reviews)
    shutil.rmtree("base")
    with pytest.raises(InputError, match="takes no labels"):
        pympo.finetune(saved("LlamaForCausalLM"), reviews, label_field="label")


def test_the_command_takes_columns_by_name(cli, saved):
    Path("rows.csv").write_text("a,b,year,region\n" + "a,film,1,NA\na,good,2,EU\n" * 5)
    flags = saved("BertModel"), "--data", "rows.csv", "--steps", 1, "--out", "tuned"
    flags += "--text-field", "a", "--text-field", "b"
    assert "'year', 'region'. Name their column with --label-field" in cli.error("finetune", *flags)
    cli("finetune", *flags, "--label-field", "region")
    assert cli.json("info", "tuned")["classes"] == ["EU", "NA"]


def test_an_epoch_has_each_training_row_once_and_no_held_out_one(saved):
    task = open_task(saved("BertForSequenceClassification"))
    rows = [f"{'a ' * (k % 20)}{'good' if k >= 20 else 'bad'},{k % 2}" for k in range(40)]
    Path("rows.csv").write_text("\n".join(["text,label", *rows]))
    plan = task.finetuning_plan(data := task.read_data("rows.csv"), 12, None, 0, Workers())
    stream, seen = plan.batches(0), []
    for inputs, labels in (batch for _ in range(3) for batch in next(stream)):
        ids = inputs["input_ids"]
        numbers = (ids == WORDS.index("a")).sum(1) + 20 * (ids == WORDS.index("good")).sum(1)
        assert torch.equal(labels, numbers % 2)
        seen += numbers.tolist()
    assert sorted(seen) == sorted(set(range(40)) - set(data.indices("val")))


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send itself SIGINT")
@pytest.mark.parametrize("task", ["language", "classifier"])
def test_a_stopped_run_resumes_to_the_same_weights(task, picogpt, saved, reviews):
    given = picogpt[:3:2] if task == "language" else (saved("BertModel"), reviews)
    settings = {"steps": 12, "batch_size": 4, "out": "tuned", "device": "cpu"}
    whole = pympo.finetune(*given, **settings | {"out": None})
    with pytest.raises(KeyboardInterrupt):
        pympo.finetune(*given, **settings, callback=stop_at(8))
    with pytest.raises(InputError, match="already holds a run"):
        pympo.finetune(*given, **settings)
    for name, value in {"lr": 0.02, "chi": 3, "seed": 1, "batch_size": 5}.items():
        with pytest.raises(InputError, match=f"differs in {name}"):
            pympo.finetune(*given, **settings | {name: value}, resume=True)
    steps = []
    resumed = pympo.finetune(*given, **settings, resume=True, callback=steps.append)
    assert steps[0]["step"] == 10
    assert fingerprint(resumed) == fingerprint(pympo.load("tuned")) == fingerprint(whole)
    assert resumed.finetuning_scores == whole.finetuning_scores
    assert not Path("tuned-finetuning").exists()


@pytest.mark.parametrize("adapter", ["mpo", "shared"])
def test_tensorboard_gets_the_losses_and_the_adapters_entropies(cli, picogpt, adapter):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    cli("finetune", *picogpt, "--adapter", adapter, "--steps", 3, "--out", "tuned", "--tensorboard")
    found = events.EventAccumulator("tuned-finetuning/tensorboard").Reload()
    assert [event.step for event in found.Scalars("train_loss")] == [1, 2, 3]
    assert found.Scalars("entropy/blocks.0.attention.query/bond 1")[-1].value > 0


def test_a_worse_result_gets_a_warning(picogpt):
    pympo.save(pympo.merge_adapter(pympo.finetune(*picogpt[:3:2], steps=30)), "good")
    with pytest.warns(UserWarning, match="held-out loss rose"):
        tuned = pympo.finetune("good", steps=2, lr=3.0)
    assert describe_adapter(tuned)["kind"] == "mpo"


def test_bad_requests_are_refused_and_lose_nothing(cli, picogpt, saved, reviews):
    Path("taken").write_text("mine")
    Path("plain.txt").write_text("a good film\na bad film\n")
    before = Path("base.safetensors").read_bytes()
    for words, message in [
        ([*picogpt, "--out", "taken"], "already exists"),
        ([*picogpt, "--out", "base.safetensors", "--force"], "would be lost"),
        ([*picogpt, "--context", 17, "--out", "x"], "has 16 positions"),
        ([*picogpt, "--target", "nothing", "--out", "x"], "matches no linear layer"),
        (["base.safetensors", "--out", "x"], "name a file with --data"),
        ([saved("BertModel"), "--data", "plain.txt", "--out", "x"], "has no labels"),
    ]:
        assert message in cli.error("finetune", *words)
    assert (Path("taken").read_text(), Path("base.safetensors").read_bytes()) == ("mine", before)
    assert not list(Path().glob("x*"))
    with pytest.raises(InputError, match="no language model or text classifier"):
        pympo.finetune(torch.nn.Linear(4, 4), reviews)
