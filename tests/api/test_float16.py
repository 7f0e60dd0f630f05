"""Half-precision models learn where bfloat16 autocast is asked for."""

import pytest
import torch

import pympo
from pympo.training.objectives import divergence


@pytest.fixture
def model(text, monkeypatch):
    for module in ("training.trainer", "api.finetune", "api.healer"):
        monkeypatch.setattr(f"pympo.{module}.has_native_bfloat16", lambda _: True)
    alphabet = "".join(sorted(set(text)))
    config = pympo.GPTConfig(len(alphabet), width=16, heads=2, layers=1, context=8)
    return pympo.PicoGPT(config, alphabet).half()


def frozen_dtypes(model):
    return {p.dtype for name, p in model.named_parameters() if ".update" not in name}


@pytest.mark.parametrize("compressed", [False, True])
def test_it_fine_tunes_and_stays_float16(model, corpus_file, compressed):
    model = pympo.compress(model, chi=4) if compressed else model
    tuned = pympo.finetune(model, corpus_file, steps=8)
    assert tuned.finetuning_scores["after"]["loss"] < tuned.finetuning_scores["before"]["loss"]
    assert frozen_dtypes(tuned) == {torch.float16}


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_it_heals_and_keeps_its_dtype(model, dtype):
    model = model.to(dtype)
    small, ids = pympo.compress(model, chi=1), torch.randint(9, (64, 8))
    healed = pympo.heal(small, model, [ids], steps=8, logits=True, bfloat16=True)
    assert divergence(healed(ids), model(ids)) < divergence(small(ids), model(ids))
    assert frozen_dtypes(healed) == {dtype}
