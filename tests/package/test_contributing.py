"""The new format and the new task that CONTRIBUTING.md shows, each with its one registration."""

import re
from pathlib import Path

import numpy
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo import tasks
from pympo.nn.formats.base import FORMATS

PAGE = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text("utf-8")
FORMAT, TASK = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def mlp():
    return nn.Sequential(nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 32))


def test_a_budget_chooses_the_new_format_and_it_loads_again(monkeypatch):
    monkeypatch.setitem(FORMATS, "row", None)  # so that the registration is undone
    exec(FORMAT, {})
    model, x = mlp(), torch.randn(200, 32)
    model[0].weight.data = torch.randn(32).repeat(32, 1) / 6
    small = pympo.compress(model, budget=32 + 32 * 32 + 64, calibration=[x])
    assert [layer.kind for layer in small.compression_report] == ["repeated-row", "dense"]
    assert_close(pympo.load_state_dict(mlp(), small.state_dict())(x), model(x))


def test_the_new_task_calibrates_heals_and_scores(monkeypatch):
    exec(TASK, names := {})
    monkeypatch.setattr(tasks, "TASKS", [names["Regression"], *tasks.TASKS])
    numpy.savetxt("rows.csv", torch.randn(600, 4) @ torch.randn(4, 32), delimiter=",")
    small = pympo.compress(mlp(), budget=0.4, data="rows.csv", method="svd", heal_steps=20)
    errors = [stage["relative_error"] for stage in small.compression_stages.values()]
    assert 0 == errors[0] < errors[2] < errors[1]
