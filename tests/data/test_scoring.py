import pytest
import torch
import torch.nn.functional as F

from pympo.data.scoring import evaluate
from pympo.data.windows import random_windows, split


@pytest.mark.parametrize(("length", "train"), [(1_115_394, 1_003_855), (5, 4), (15, 14), (25, 22)])
def test_split_rounds_like_julia(length, train):
    assert [len(part) for part in split(torch.empty(length))] == [train, length - train]


def test_random_windows_reach_both_ends():
    windows = random_windows(torch.arange(6), count=50, length=3, key=(0, 1))
    assert {tuple(w) for w in windows.tolist()} == {(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)}


@pytest.mark.parametrize("length", [2, 8, 9, 10, 17, 30])
def test_every_token_but_the_first_is_scored_once(tiny_model, length):
    tokens = torch.randint(7, (length,))
    logits = torch.cat([tiny_model(window[None])[0] for window in tokens[:-1].split(8)])
    score = evaluate(tiny_model, tokens.to(torch.uint8), context=8)
    assert score.tokens == length - 1
    assert score.loss == pytest.approx(F.cross_entropy(logits, tokens[1:]).item())
    assert score.accuracy == pytest.approx((logits.argmax(-1) == tokens[1:]).double().mean().item())


def test_scores_are_without_dropout_autocast_or_large_logits(tiny_model, monkeypatch):
    model, tokens, sizes = tiny_model.float(), torch.randint(7, (100,)), []
    expected = evaluate(model, tokens, 8)
    model.head = torch.nn.Sequential(torch.nn.Dropout(), model.head)
    model.register_forward_hook(lambda _, inputs, logits: sizes.append(logits.numel()))
    monkeypatch.setattr("pympo.data.scoring._LOGITS_PER_PASS", 120)
    monkeypatch.setattr("pympo.data.scoring._LOGITS_IN_FLOAT64", 30)
    with torch.autocast("cpu", torch.bfloat16):
        assert evaluate(model, tokens, 8).loss == pytest.approx(expected.loss, abs=1e-6)
    assert max(sizes) <= 120 and model.head.training
