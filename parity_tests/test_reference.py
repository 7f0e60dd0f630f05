"""`pympo.Reference` as a user calls it, on a checkout of PicoGPT.jl or its stand-in."""

import doctest
import runpy
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import pympo

EXAMPLE = Path(__file__).parents[1] / "examples" / "compare_with_julia.py"
TOKENS = torch.tensor([[0, 4, 2, 1], [3, 3, 0, 4]])

pytestmark = pytest.mark.usefixtures("shared_julia")
assert_close = partial(torch.testing.assert_close, rtol=0, atol=1e-12)


@pytest.fixture
def julia(checkout):
    with pympo.Reference(checkout.folder) as julia:
        yield julia


def test_logits_have_the_shape_of_the_tokens(julia, model):
    assert_close(julia.forward(model, TOKENS), model(TOKENS))
    for row in (TOKENS[0, :3].tolist(), model.alphabet.decode(TOKENS[0, :3])):
        assert_close(julia.forward(model, row), model(TOKENS[:1, :3])[0])


def test_a_float32_model_is_widened_and_left_alone(julia, model, tmp_path):
    pympo.save(model.float(), tmp_path / "model")
    logits = [julia.forward(source, TOKENS) for source in (model, tmp_path / "model")]
    assert model.training and model.embedding.weight.dtype == torch.float32
    assert_close(logits, [model.double()(TOKENS)] * 2)


def test_loss_and_gradients_of_the_next_token(julia, model):
    loss = F.cross_entropy(model(TOKENS[:, :-1]).flatten(0, 1), TOKENS[:, 1:].flatten())
    loss.backward()
    expected = {name: parameter.grad for name, parameter in model.named_parameters()}
    assert julia.loss(model, TOKENS) == pytest.approx(loss.item(), abs=1e-7)  # 0.1 adds 1e-10 to p
    with torch.inference_mode():
        assert_close(julia.gradients(model.requires_grad_(False), TOKENS), expected)


def test_weights_have_julias_names_and_shapes(julia, model):
    shapes = julia.weight_shapes(model)
    assert len(shapes) == 21 and shapes["blocks[1].W1"] == (11, 6)
    assert shapes[{"0.1": "E_tok", "0.2": "E"}[julia.generation]] == (6, 5)


def test_sampling_follows_the_seed(julia, model):
    first, again, other = (julia.generate(model, "é", 30, temperature=9, seed=n) for n in (1, 1, 2))
    assert first == again != other and len(first) == 31
    if julia.generation == "0.1":
        greedy = pympo.generate(model, "é", 9, temperature=0)
        assert julia.generate(model, "é", 9, temperature=9, top_k=1) == greedy
    else:
        with pytest.raises(pympo.InputError, match=r"0\.2 has no top_k"):
            julia.generate(model, "é", 9, top_k=1)


@pytest.mark.parametrize("options", [{}, {"chi": 3}, {"chi": (2, 5)}, {"tol": 0.6}])
def test_tt_svd_takes_what_pympos_takes(options):
    W = torch.randn(23, 10, generator=torch.Generator().manual_seed(0), requires_grad=True)
    ours = pympo.tt_svd(W.double(), (2, 3, 4), (3, 2, 2), **options)
    with pympo.Reference(None) as julia:
        theirs = julia.tt_svd(W, (2, 3, 4), (3, 2, 2), **options)
        assert [core.shape for core in theirs] == [core.shape for core in ours]
        assert_close(julia.to_matrix(theirs), pympo.to_matrix(ours), atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda julia, model: julia.forward(model, TOKENS), "needs PicoGPT.jl"),
        (lambda julia, model: julia.forward(model, TOKENS + 1), "from 0 to 4"),
        (lambda julia, model: julia.forward(model, TOKENS / 2), "integer token ids"),
        (lambda julia, model: julia.forward(model, [[0], [1, 2]]), "integer token ids"),
        (lambda julia, model: julia.forward(model, [0] * 5), "at most the last 4"),
        (lambda julia, model: julia.forward(model, ""), "no tokens"),
        (lambda julia, model: julia.forward(model, "z"), "outside the model's alphabet"),
        (lambda julia, model: julia.forward(model.head, TOKENS), "only a PicoGPT"),
        (lambda julia, model: julia.forward("absent", TOKENS), "no model at"),
        (lambda julia, model: julia.loss(model, [0]), "no next one"),
        (lambda julia, model: julia.loss(model, TOKENS, TOKENS[0]), "one target for each"),
        (lambda julia, model: julia.generate(model, "", 5), "prompt is empty"),
        (lambda julia, model: julia.tt_svd(torch.eye(5), (2, 2), (3, 2)), "at least 5"),
        (lambda julia, model: julia.tt_svd(torch.eye(4), (2, 2), (2, 2), chi=0), "chi"),
    ],
)
def test_bad_input_is_refused_in_pythons_terms(model, call, message):
    with pympo.Reference() as julia, pytest.raises(pympo.InputError, match=message):
        call(julia, model)


def run_example(monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), *map(str, arguments)])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    lines = map(str.split, capsys.readouterr().out.splitlines())
    return {words[0]: float(words[-1]) < 1e-10 for words in lines}


def test_the_example_without_a_checkout(monkeypatch, capsys):
    assert run_example(monkeypatch, capsys) == {"TT-SVD": True}


@pytest.mark.parametrize("checkout", ["0.2", "PICOGPT_JL"], indirect=True)
def test_the_example_with_a_checkout(monkeypatch, capsys, checkout):
    assert run_example(monkeypatch, capsys, checkout.folder) == {"TT-SVD": True, "Logits": True}


@pytest.mark.parametrize("name", ["Reference", "parity"])
def test_the_docstring_runs(name):
    found = doctest.DocTestFinder(recurse=False).find(getattr(pympo, name), globs={})
    failed, attempted = doctest.DocTestRunner().run(*found)
    assert attempted and not failed
