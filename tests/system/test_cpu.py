import os
from contextlib import contextmanager
from threading import Event

import pytest
import torch

from pympo.system import cpu
from pympo.system.cpu import gnu_openmp

pytestmark = pytest.mark.skipif(gnu_openmp() is None, reason="torch has no GNU OpenMP here")


def test_threads_stop_spinning_only_while_others_need_the_cores(monkeypatch):
    spinning, seen = [True], []

    @contextmanager
    def without_spinning(spare):
        spinning[0] = False
        yield
        spinning[0] = True

    def loads(cores, done):
        for load in (0.0, 1.1, 1.6, 2.0, 0.9, 1.5):
            yield load
            seen.append(spinning[0])

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2})
    monkeypatch.setattr(cpu, "_other_loads", loads)
    monkeypatch.setattr(cpu, "_without_spinning", without_spinning)
    cpu._watch(2, Event())
    assert seen == [True, True, False, False, True, False] and spinning[0]


def test_the_sleeping_team_changes_no_result():
    matrix = torch.randn(300, 300)
    with cpu.using_threads(2):
        expected = (matrix @ matrix).sum()
        with cpu._without_spinning(0):
            assert (matrix @ matrix).sum() == expected


@pytest.mark.parametrize("variable", ["OMP_WAIT_POLICY", "GOMP_SPINCOUNT"])
def test_a_users_own_policy_wins(monkeypatch, variable):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert cpu._may_watch()
    os.environ[variable] = "1"
    assert not cpu._may_watch()
