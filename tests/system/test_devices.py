import pytest
import torch
import torch.distributed as dist

import pympo
from pympo.system.devices import join_workers
from pympo.system.modes import deterministic, seeded

CPU = torch.device("cpu")


@pytest.mark.parametrize(("backend", "usable"), [("cuda:gloo", False), ("gloo", True)])
def test_a_callers_process_group_must_serve_the_cpu(monkeypatch, backend, usable):
    dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    monkeypatch.setattr(dist, "get_world_size", lambda: 2)
    try:
        if usable:
            with join_workers(CPU) as workers:
                assert workers.sum(3) == 3
        else:
            with pytest.raises(pympo.InputError, match="no backend for the CPU"), join_workers(CPU):
                pass
    finally:
        dist.destroy_process_group()


def test_an_integer_seed_draws_as_torchs_and_leaves_no_trace():
    before = torch.get_rng_state()
    with seeded(CPU, 7):
        drawn = torch.rand(3)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(drawn, torch.rand(3, generator=torch.Generator().manual_seed(7)))


def test_training_on_the_cpu_reseeds_no_gpu(monkeypatch, corpus_file):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    sizes = {"width": 8, "heads": 1, "layers": 1, "context": 8}
    pympo.train(2, data=corpus_file, steps=1, device="cpu", **sizes)
    assert seeds == []


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_only_cuda_is_made_deterministic_and_only_within_the_block(kind):
    def settings():
        fills = torch.utils.deterministic.fill_uninitialized_memory
        return torch.are_deterministic_algorithms_enabled(), fills

    with deterministic(torch.device(kind)):
        assert settings() == (kind == "cuda", kind != "cuda")
    assert settings() == (False, True)
