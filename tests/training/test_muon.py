"""`pympo.Muon` in a user's own loop."""

from copy import deepcopy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import pympo


def counter(**table):
    """A model that can learn which digit comes next."""
    layers = nn.LayerNorm(16), pympo.MPOLinear(16, 16, 3), nn.Tanh(), nn.Linear(16, 10)
    return nn.Sequential(nn.Embedding(10, 16, **table), *layers)


def step(model, optimiser):
    def closure():
        optimiser.zero_grad()
        loss = F.cross_entropy(model(torch.arange(10)), torch.arange(10).roll(-1))
        loss.backward()
        return loss

    return optimiser.step(closure).item()


@pytest.mark.parametrize("given", [nn.Module.parameters, nn.Module.named_parameters, lambda m: m])
@pytest.mark.parametrize(("dtype", "sparse"), [(torch.float32, True), (torch.bfloat16, False)])
def test_every_kind_of_parameter_learns(given, dtype, sparse):
    model = counter(sparse=sparse).to(dtype)
    start, optimiser = deepcopy(model), pympo.Muon(given(model), lr=0.05, weight_decay=0)
    assert [step(model, optimiser) for _ in range(40)][-1] < 0.1
    assert not any(map(torch.equal, model.parameters(), start.parameters()))


def test_a_models_table_and_vectors_take_adamws_steps():
    ours = counter()
    theirs = deepcopy(ours)
    vectors = [p for p in theirs.parameters() if p.ndim == 1]
    groups = [{"params": [theirs[0].weight]}, {"params": vectors, "weight_decay": 0}]
    adamw = torch.optim.AdamW(groups, lr=0.01, betas=(0.9, 0.95), weight_decay=0.1)
    muon = pympo.Muon(ours, lr=0.01)
    for _ in range(3):
        for one, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            one.grad = other.grad = torch.randn_like(one)
        muon.step()
        adamw.step()
    for one, other in zip(ours.parameters(), theirs.parameters(), strict=True):
        if other in adamw.state:
            assert_close(one, other)
        else:
            assert set(muon.state[one]) == {"momentum"}


def test_it_follows_a_scheduler_and_resumes_from_its_state_dict():
    def parts():
        optimiser = pympo.Muon((model := counter()).parameters())
        return model, optimiser, torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.1, total_steps=9)

    def go_on(model, optimiser, scheduler):
        for _ in range(4):
            step(model, optimiser)
            scheduler.step()

    first, second = parts(), parts()
    go_on(*first)
    torch.save([part.state_dict() for part in first], "state.pt")
    for part, state in zip(second, torch.load("state.pt"), strict=True):
        part.load_state_dict(state)
    go_on(*first)
    go_on(*second)
    assert_close(second[0].state_dict(), first[0].state_dict(), rtol=0, atol=0)
    torch.optim.lr_scheduler.LambdaLR(first[1], lambda _: 0)
    step(*first[:2])
    assert_close(second[0].state_dict(), first[0].state_dict(), rtol=0, atol=0)


def test_a_complex_matrix_moves_along_the_unitary_part_of_its_gradient():
    unitary = torch.linalg.qr(torch.randn(6, 6, dtype=torch.complex64)).Q
    weight = torch.zeros_like(unitary)
    weight.grad = unitary * torch.linspace(1, 4, 6)
    pympo.Muon([weight], lr=1 / (0.2 * 6**0.5)).step()
    assert torch.linalg.matrix_norm(weight + unitary, 2) < 0.35


def test_impossible_settings_are_refused():
    with pytest.raises(pympo.InputError, match="momentum"):
        pympo.Muon(counter(), momentum=1)
