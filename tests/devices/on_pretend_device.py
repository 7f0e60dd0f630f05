"""Each workflow on the pretend device, against the CPU. test_devices.py runs this file."""

import json
import runpy
from copy import deepcopy
from itertools import repeat
from pathlib import Path
from threading import Event

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo.compression.methods.product_quantisation import _quantise
from pympo.nn.formats import Bands
from pympo.picogpt.folder import RunFolder
from pympo.system.devices import Workers, has_float64
from pympo.tasks import Task, streams
from pympo.training import loop
from pympo.training.batches import in_passes
from pympo.training.monitor import Monitor
from pympo.training.objectives import NextToken
from pympo.training.recipes import RECIPES, Recipe
from pympo.training.trainer import Trainer

pretend = runpy.run_path(str(Path(__file__).with_name("pretend.py")))
DEVICE, state = pretend["DEVICE"], pretend["state"]
DEVICES = ("cpu", "pretend")
TINY = {"width": 16, "heads": 2, "layers": 1, "context": 8, "batch_size": 8, "bfloat16": False}
once = pytest.mark.parametrize("float64", [True], indirect=True)


@pytest.fixture(autouse=True, params=[True, False], ids=["float64", "no-float64"])
def float64(request):
    state.has_float64 = request.param
    has_float64.cache_clear()
    return request.param


@pytest.fixture
def dense(corpus_file):
    return pympo.train(dense=True, data=corpus_file, steps=10, lr=0.02, device="cpu", **TINY).folder


def is_on_device(model):
    return all(tensor.device == DEVICE for tensor in model.state_dict().values())


def test_the_algebra_of_mpos():
    W, results = torch.randn(11, 11), []
    for device in DEVICES:
        matrix = W.to(device, copy=True).requires_grad_()
        A = pympo.MPO.from_matrix(matrix, (2, 2, 3), (2, 2, 3), chi=3)
        B = (A.H @ A / A.norm() - 2 * A).round(chi=3)
        assert B.device.type == matrix.device.type
        (B.entropies().sum() + B.dot(A)).backward()
        results.append([(W.numpy() @ B).cpu(), matrix.grad.cpu()])
    assert_close(*results, atol=1e-3, rtol=1e-3)


def test_the_device_refuses_what_a_real_one_would(float64):
    x = torch.ones(3, device=DEVICE)
    assert (x * torch.tensor(2)).tolist() == [2, 2, 2]
    with pytest.raises(RuntimeError, match="two devices"):
        x + torch.ones(3)
    with pytest.raises(RuntimeError, match="two devices"):
        torch.ones(3)[x.long()]
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    with pytest.raises(RuntimeError, match="generator"):
        torch.randn(3, device=DEVICE, generator=torch.Generator())
    assert has_float64(DEVICE) == float64
    state.waits.clear()
    x.sum().item(), x.cpu(), x[x > 0]
    assert len(state.waits) == 3


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_step_never_waits_and_contracts_alike_layers_together(recipe):
    products = []
    for layers in (1, 3):
        config = pympo.GPTConfig(7, width=16, heads=2, layers=layers, context=8)
        model, tokens = pympo.PicoGPT(config, "abcdefg", chi=2), torch.randint(7, (4, 8))
        for each in (model, pympo.decompress(deepcopy(model))):
            trainer = Trainer(each, RECIPES[recipe], NextToken(), Workers(DEVICE))
            trainer.optimiser.update = lambda: torch.ones((), device=DEVICE)  # without Muon
            state.operations.clear()
            trainer.step(in_passes((tokens, tokens), 2))
            products.append(sum(name.endswith("mm") for name in state.operations))
    assert products[0] - products[1] == products[2] - products[3] > 0  # whatever the depth

    trainer = Trainer(model, RECIPES[recipe], NextToken(), Workers(DEVICE))
    for _ in range(2):
        state.waits.clear()
        trainer.step(in_passes((tokens, tokens), 2))
        assert not state.waits


def losses_in(folder):
    lines = Path(folder, "metrics.jsonl").read_text().splitlines()
    return [(line["step"], line["train_loss"]) for line in map(json.loads, lines)]


@once
@pytest.mark.parametrize("kind", ["paper", "teacher", "budget", "network"])
def test_a_captured_step_gives_the_same_run_to_the_bit(corpus_file, kind):
    """With a budget, the bonds change before step 7, and the step is captured again."""
    flags = {"chi": 2, "data": corpus_file, "steps": 8, **TINY}
    if kind == "teacher":
        flags["teacher"] = pympo.train(**flags, out="teacher", device="cpu").folder
    flags |= {
        "paper": {"recipe": "paper", "micro_batch": 4},
        "budget": {"budget": 1500},
        "network": {"network": "shared", "chi": None, "layers": 2},
    }.get(kind, {})
    with pytest.MonkeyPatch.context() as patch:
        if kind == "budget":
            flags["steps"] = 12
            patch.setattr(Recipe, "bond_rounds", lambda _: range(7, 8))
        eager = pympo.train(**flags, out="eager", device="pretend")
        state.operations.clear()
        captured = pympo.train(**flags, out="captured", device="pretend", compile=True)
    assert state.operations.count("replay") == (6 if kind == "budget" else 5)
    assert losses_in("captured") == losses_in("eager")
    assert captured.score == eager.score


@once
def test_a_step_that_waits_cannot_be_captured(tiny_model):
    tokens = torch.randint(7, (4, 8))
    tiny_model.register_forward_hook(lambda _, __, logits: logits / logits.max().item())
    trainer = Trainer(tiny_model.float(), Recipe(), NextToken(), Workers(DEVICE), compile=True)
    with pytest.raises(pympo.PympoError, match=r"cannot be captured.*without compile"):
        for _ in range(4):
            trainer.step([(tokens, tokens)])


@once
def test_metrics_are_read_in_batches_and_each_step_is_reported(monkeypatch, tiny_model):
    monkeypatch.setattr(loop, "_SECONDS_BETWEEN_READS", 1e6)
    tokens, seen = torch.randint(7, (4, 8)), []
    recipe = Recipe(12, warmup=0, save_every=5)
    trainer = Trainer(tiny_model.float(), recipe, NextToken(), Workers(DEVICE))
    state.waits.clear()
    steps = loop.take_steps(trainer, repeat([(tokens, tokens)]), None, (), Monitor(seen.append))
    latest = [step.number for step in steps if step.is_latest]
    assert latest == [1, 3, 5, 10, 12] and len(state.waits) == len(latest)
    assert [metrics["step"] for metrics in seen] == list(range(1, 13))
    assert sorted((m["train_loss"] for m in seen), reverse=True) == [m["train_loss"] for m in seen]


@once
def test_the_steps_go_on_while_a_save_is_written(monkeypatch, corpus_file):
    finished, write, saved = Event(), RunFolder.save, {}

    def slow_write(folder, checkpoint):
        assert finished.wait(60)
        saved[checkpoint.step] = checkpoint.weights["head.bias"]
        write(folder, checkpoint)

    monkeypatch.setattr(RunFolder, "save", slow_write)
    flags = {"data": corpus_file, "steps": 3, "save_every": 1, "device": "pretend", **TINY}
    run = pympo.train(2, **flags, callback=lambda m: m["step"] == 3 and finished.set())
    assert not saved[0].any()  # the copy was taken before the first step
    assert_close(pympo.load(run.folder).head.bias, run.model.head.bias.cpu(), rtol=0, atol=0)


@once
def test_a_save_that_fails_in_its_thread_fails_the_run(monkeypatch, corpus_file):
    def full_disk(*_):
        raise pympo.PympoError("The disk is full.")

    monkeypatch.setattr(RunFolder, "save", full_disk)
    with pytest.raises(pympo.PympoError, match="full"):
        pympo.train(2, data=corpus_file, steps=1, device="pretend", **TINY)


@once
def test_a_codebook_is_found_on_the_device():
    rows = torch.randn(600, 8)
    expected, found = (_quantise(rows.to(device), groups=4) for device in DEVICES)
    assert found.codes.device == DEVICE
    assert_close(found.matrix().cpu(), expected.matrix(), rtol=0, atol=0.2)


def test_train_resume_evaluate_and_generate(cli, corpus_file, monkeypatch):
    flags = {"chi": 3, "data": corpus_file, "steps": 4, "save_every": 2, "micro_batch": 6, **TINY}
    expected, step = pympo.train(**flags, out="cpu", device="cpu"), Trainer.step

    def cut_short(trainer, passes):
        if trainer.steps_done == 2:
            raise OSError("The power failed.")
        return step(trainer, passes)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="power"):
        patch.setattr(Trainer, "step", cut_short)
        pympo.train(**flags, out="run", device="pretend")
    resumed = pympo.train(resume=True, out="run", device="pretend")
    assert is_on_device(resumed.model)
    assert resumed.score.loss == pytest.approx(expected.score.loss, abs=1e-4)
    assert cli.json("eval", "run", "--device", "pretend")["loss"] == pytest.approx(
        resumed.score.loss
    )
    generate = ["generate", "run", "--prompt", "the", "--tokens", 8, "--seed", 0, "--top-k", 5]
    assert len({cli(*generate, "--device", device).stdout for device in DEVICES}) == 1


@pytest.mark.parametrize("size", ["--chi 3 --method als", "--budget 0.6"])
def test_compress_and_heal_a_picogpt(cli, dense, size):
    command = ["compress", dense, *size.split(), "--calibration-tokens", 256, "--heal-steps", 4]
    expected, found = (cli.json(*command, "--device", each, "--out", each) for each in DEVICES)
    for name, stage in expected["stages"].items():
        assert found["stages"][name] == pytest.approx(stage, abs=0.02)
    assert cli.json("eval", "pretend", "--device", "pretend")["loss"] == pytest.approx(
        found["loss"]
    )


def test_a_budget_finds_an_mpo_and_healing_prunes_it():
    model, batches = nn.Sequential(nn.Linear(64, 64)), torch.randn(256, 64).split(128)
    model[0].weight.data = pympo.MPOLinear(64, 64, 3).weight.detach().clone()
    model, x = model.to(DEVICE), batches[0].to(DEVICE)
    small = pympo.compress(model, budget=0.2, calibration=batches)
    assert_close(small(x).cpu(), model(x).cpu(), rtol=0, atol=1e-3)
    healed = pympo.heal(small, model, batches, steps=10, budget=0.08)
    assert is_on_device(healed) and sum(p.numel() for p in healed.parameters()) <= 0.08 * 4160


def test_a_gpt2_samples_its_own_text_and_its_table_is_cut_into_bands(monkeypatch):
    transformers = pytest.importorskip("transformers", reason="needs the extra hf")
    monkeypatch.setattr(Task, "default_calibration_tokens", 256)
    monkeypatch.setattr(streams, "TOKENS_PER_STEP", 16)
    sizes = {"n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(vocab_size=4200, bos_token_id=0, eos_token_id=0, **sizes)
    original, ids, logits = transformers.GPT2LMHeadModel(config).eval(), torch.arange(3)[None], []
    for device in DEVICES:
        teacher = deepcopy(original).to(device)
        small = pympo.heal(pympo.compress(teacher, budget=0.5), teacher, steps=2)
        logits.append(small(ids.to(device)).logits.cpu())
    assert is_on_device(small) and any(isinstance(each, Bands) for each in small.modules())
    assert_close(*logits, rtol=0, atol=0.02)

    pympo.save(small, "small")
    greedy = {"max_new_tokens": 4, "do_sample": False}
    expected = pympo.load("small").generate(ids, **greedy)
    assert small.generate(ids.to(DEVICE), **greedy).tolist() == expected.tolist()


@pytest.mark.parametrize(("network", "chi"), [("shared", None), ("tree", 3)])
def test_a_network_is_trained_and_fitted(corpus_file, network, chi):
    options = TINY | {"layers": 2, "data": corpus_file, "steps": 3, "network": network}
    runs = [pympo.train(chi, **options, out=device, device=device) for device in DEVICES]
    assert runs[1].score.loss == pytest.approx(runs[0].score.loss, abs=1e-4)
    refitted = pympo.to_network(pympo.decompress(runs[1].model), network, chi)
    assert is_on_device(refitted)
    assert pympo.evaluate(refitted, corpus_file).loss == pytest.approx(runs[1].score.loss, abs=0.01)
