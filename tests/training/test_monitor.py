import json
from itertools import repeat
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from torch import nn
from torch.testing import assert_close

import pympo
from pympo.nn.formats.mpo import PlainCores
from pympo.system.devices import Workers
from pympo.training import monitor
from pympo.training.distillation import DistillationLoss, healing_recipe
from pympo.training.loop import take_steps
from pympo.training.monitor import Monitor, trainable_entropies
from pympo.training.trainer import Trainer


@pytest.fixture
def tiny(corpus_file):
    sizes = {"width": 16, "heads": 2, "layers": 1, "context": 16}
    return {"chi": 3, "data": corpus_file, "device": "cpu", **sizes}


@pytest.fixture
def pair():
    teacher = nn.Sequential(nn.Linear(36, 64), nn.Tanh(), nn.Linear(64, 36))
    return pympo.compress(teacher, chi=4), teacher


def curves(folder):
    """The points (step, value) of each curve, as TensorBoard's own reader finds them."""
    events = EventAccumulator(str(folder), size_guidance={"tensors": 0}).Reload()
    return {
        tag: [(event.step, event.tensor_proto.float_val[0]) for event in events.Tensors(tag)]
        for tag in events.Tags()["tensors"]
    }


def steps_of(curve):
    return [step for step, _ in curve]


def test_the_callback_and_tensorboard_get_what_the_run_records(tiny):
    seen = []
    result = pympo.train(
        **tiny, steps=12, eval_every=5, out="run", callback=seen.append, tensorboard=True
    )
    lines = map(json.loads, Path("run/metrics.jsonl").read_bytes().splitlines())
    assert seen == [{k: v for k, v in line.items() if k != "seconds"} for line in lines]
    assert {type(value) for metrics in seen for value in metrics.values()} == {int, float}
    found = curves("run/tensorboard")
    assert found["train_loss"] == [(m["step"], pytest.approx(m["train_loss"])) for m in seen]
    assert steps_of(found["val_loss"]) == [5, 10, 12]
    entropy = found["entropy/blocks.0.attention.query/bond 1"]
    assert steps_of(entropy) == [1, 10, 12]
    query = result.model.blocks[0].attention.query
    assert entropy[-1][1] == pytest.approx(pympo.bond_entropies(query)[0])


def test_monitoring_changes_no_weight_and_no_random_number(tiny):
    pympo.train(**tiny, steps=3, out="plain")
    state = torch.get_rng_state()
    pympo.train(**tiny, steps=3, out="watched", callback=dict.clear, tensorboard="logs")
    assert torch.equal(torch.get_rng_state(), state)
    for name in ("checkpoint.safetensors", "run.json"):
        assert Path("watched", name).read_bytes() == Path("plain", name).read_bytes()


@pytest.mark.parametrize(("from_start", "first"), [(True, 1), (False, 5)])
def test_resuming_after_a_crash_doubles_no_step(tiny, from_start, first):
    def crash(metrics):
        if metrics["step"] == 6:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        pympo.train(**tiny, steps=8, save_every=4, out="r", callback=crash, tensorboard=from_start)
    for _ in range(2):  # the second time, the run is finished
        pympo.train(resume=True, out="r", device="cpu", tensorboard=True)
    assert steps_of(curves("r/tensorboard")["train_loss"]) == list(range(first, 9))


def test_healing_reports_and_heals_alike(pair):
    batches, seen = torch.randn(256, 36).split(32), []
    watched = pympo.heal(*pair, batches, 3, callback=seen.append, tensorboard="logs")
    assert_close(watched.state_dict(), pympo.heal(*pair, batches, 3).state_dict(), rtol=0, atol=0)
    assert [metrics["step"] for metrics in seen] == [1, 2, 3]
    assert seen[0].keys() == {"step", "train_loss", "learning_rate", "gradient_norm"}
    assert steps_of(curves("logs")["entropy/2/bond 1"]) == [1, 3]


@pytest.mark.parametrize("goal", [("--chi", 2), ("--bits", 8)])
def test_compress_reports_both_ways_of_healing(cli, run, goal):
    cli("compress", run, *goal, "--heal-steps", 2, "--tensorboard", "--out", "small.safetensors")
    assert steps_of(curves("small-healing/tensorboard")["train_loss"]) == [1, 2]


def test_only_the_leader_reports(pair, monkeypatch):
    student, teacher = pair
    trainer = Trainer(student, healing_recipe(2, 0, 1e-3, False), DistillationLoss(teacher))
    monkeypatch.setattr(Workers, "is_leader", False)
    seen = []
    batches = repeat([torch.randn(4, 36)])
    assert len(list(take_steps(trainer, batches, None, (), Monitor(seen.append, "logs")))) == 2
    assert not seen and not Path("logs").exists()


def test_entropies_are_of_the_mpos_that_learn_wherever_they_are():
    def holder(last):
        return nn.ModuleDict(
            {"delta": PlainCores([torch.randn(1, 2, 2, 3), last.expand(3, 2, 2, 1)])}
        )

    zero, frozen, diverged = (holder(torch.tensor(x)) for x in (0.0, 1.0, torch.nan))
    model = nn.Sequential(zero, frozen.requires_grad_(False), diverged)
    assert trainable_entropies(model) == {"entropy/0/bond 1": 0.0}


def test_bad_arguments_are_refused_before_any_work(cli, tiny, tiny_flags, pair, monkeypatch):
    with pytest.raises(pympo.InputError, match="callback must be a function"):
        pympo.train(**tiny, callback="log")
    with pytest.raises(pympo.InputError, match="tensorboard must name a folder"):
        pympo.heal(*pair, tensorboard=True)
    train = ("train", "--dense", *tiny_flags, "--tensorboard")
    assert "is not a folder" in cli.error(*train, "corpus.txt")
    assert "add --heal" in cli.error("compress", "m", "--chi", 2, "--out", "o", "--tensorboard")
    monkeypatch.setattr(monitor, "find_spec", lambda name: None)
    assert ".[tensorboard]" in cli.error(*train)
    assert not Path("runs").exists()
