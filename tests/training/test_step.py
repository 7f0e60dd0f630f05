from copy import deepcopy

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from pympo import decompress
from pympo.system.devices import Workers
from pympo.training.batches import in_passes
from pympo.training.muon import Muon, orthogonalise
from pympo.training.objectives import NextToken
from pympo.training.optimisers import Optimiser
from pympo.training.recipes import RECIPES, Recipe
from pympo.training.trainer import Trainer

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


def losses(model, recipe, device="cpu"):
    windows = torch.randint(7, (5, 9), generator=torch.Generator().manual_seed(0))
    trainer = Trainer(deepcopy(model), recipe, NextToken(), Workers(torch.device(device)))
    passes = in_passes((windows[:, :-1], windows[:, 1:]), recipe.micro_batch or 5)
    return [trainer.step(passes).loss.item() for _ in range(5)]


def test_accumulation_changes_nothing(tiny_model):
    whole = losses(tiny_model, Recipe(warmup=0))
    assert whole[-1] < whole[0]
    assert losses(tiny_model, Recipe(warmup=0, micro_batch=2)) == pytest.approx(whole, abs=1e-9)


@needs_cuda
@pytest.mark.parametrize(("bfloat16", "tolerance"), [(False, 1e-3), (True, 0.1)])
def test_cuda_follows_the_cpu(tiny_model, bfloat16, tolerance):
    model, recipe = tiny_model.float(), Recipe(warmup=0, bfloat16=bfloat16)
    assert losses(model, recipe, "cuda") == pytest.approx(losses(model, recipe), abs=tolerance)


@pytest.mark.parametrize(("name", "decays_vectors"), [("paper", True), ("tuned", False)])
def test_what_decays(tiny_model, name, decays_vectors):
    before = deepcopy(tiny_model)
    for parameter in tiny_model.parameters():
        parameter.grad = torch.zeros_like(parameter)
    optimiser = Optimiser(tiny_model, RECIPES[name])
    optimiser.schedule(100)
    optimiser.update()
    for old, new in zip(before.parameters(), tiny_model.parameters(), strict=True):
        assert (new.norm() < old.norm()) == (decays_vectors or new.ndim > 1)


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_no_weight_changes_from_the_first_gradient_that_is_not_finite(tiny_model, name, poison):
    trainer, passes = Trainer(tiny_model, RECIPES[name], NextToken()), [torch.randint(7, (2, 4, 8))]
    trainer.step(passes)
    before = deepcopy(tiny_model.state_dict())
    with tiny_model.blocks[0].mlp.up.cores[0].register_hook(lambda grad: grad * poison):
        assert not trainer.step(passes).gradient_norm.isfinite()
    assert trainer.step(passes).gradient_norm.isfinite()
    assert_close(tiny_model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("chi", [None, 3])
def test_q_k_and_v_take_one_product_unless_one_has_a_hook(monkeypatch, tiny_model, chi):
    model, calls = tiny_model if chi else decompress(tiny_model), []
    linear = F.linear
    monkeypatch.setattr(F, "linear", lambda x, W, b: calls.append(len(W)) or linear(x, W, b))
    joint = losses(model, Recipe(warmup=0))
    assert calls[:3] == [36, 12, 48]
    calls.clear()
    model.blocks[0].attention.key.register_forward_hook(lambda *_: calls.append("hook"))
    assert losses(model, Recipe(warmup=0)) == pytest.approx(joint, abs=1e-7)
    assert calls[:4] == [12, 12, "hook", 12]


def test_muon_moves_a_matrix_alike_alone_and_padded_among_others():
    together = [torch.randn(shape).double() for shape in [(3, 9), (7, 2), (2, 3, 2, 4), (7, 2)]]
    alone = deepcopy(together)
    for one, other in zip(together, alone, strict=True):
        one.grad = other.grad = torch.randn_like(one)
        Muon([other], lr=0.1, weight_decay=0.5).step()
    Muon(together, lr=0.1, weight_decay=0.5).step()
    assert_close(together, alone)


@pytest.mark.parametrize("shape", [(3, 8, 20), (3, 20, 8)])
def test_orthogonalise_flattens_the_spectrum(shape):
    values = torch.linalg.svdvals(orthogonalise(50 * torch.randn(shape)))
    assert 0.6 < values.min() <= values.max() < 1.25


def test_muon_on_a_core_equals_torchs_on_its_matrix():
    core = torch.nn.Parameter(torch.randn(2, 8, 4, 3))
    matrix = torch.nn.Parameter(core.detach().reshape(16, 12).clone())
    ours = Muon([core], lr=0.1, weight_decay=0.5)
    theirs = torch.optim.Muon([matrix], lr=0.1, weight_decay=0.5, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        core.grad = torch.randn_like(core)
        matrix.grad = core.grad.reshape(16, 12).clone()
        ours.step()
        theirs.step()
    assert_close(core.reshape(16, 12), matrix, rtol=0, atol=5e-3)  # torch's works in bfloat16


def test_subnormals_are_flushed_during_a_step_only(tiny_model):
    def survives():
        return bool(torch.tensor(1e-37) / 1e3 > 0)

    during, tokens = [], torch.randint(7, (2, 8))
    tiny_model.register_forward_hook(lambda *_: during.append(survives()))
    Trainer(tiny_model, Recipe(), NextToken()).step([(tokens, tokens)])
    assert during == [False] and survives()
