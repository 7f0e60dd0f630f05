import json
from importlib import import_module
from pathlib import Path

import pytest
import torch

from pympo import GPTConfig, PicoGPT
from pympo.runs.folder import RunFolder

TINY = {"width": 16, "heads": 2, "layers": 1, "context": 16, "steps": 4}


@pytest.fixture
def record(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return import_module("record")


def test_an_attempt_goes_past_a_busy_run_and_returns_to_it(record, corpus_file):
    stage = record.Stage(
        TINY,
        {
            "teacher": record.Candidate({"dense": True}, taught=False),
            "busy": record.Candidate({"dense": True, "width": 8}),
            "heir": record.Candidate({"budget": 2000}, start_chi=4),
            "half": record.Candidate({"width": 8}, start_mlp_width=20),
        },
    )
    with RunFolder(Path("out/busy")).locked():
        assert record.attempt(stage, str(corpus_file), Path("out")) == ["busy"]
    heir = json.loads(Path("out/heir/summary.json").read_text())
    assert heir["parameters"] <= 2000 and {"teacher", "from"} <= heir["flags"].keys()
    assert json.loads(Path("out/half/summary.json").read_text())["config"]["mlp_width"] == 20

    Path("out/heir/model.safetensors").unlink()
    assert record.attempt(stage, str(corpus_file), Path("out")) == []
    assert not Path("out/heir/model.safetensors").exists()  # a finished run is not opened again
    assert json.loads(Path("out/busy/summary.json").read_text())["config"]["width"] == 8


def test_a_halved_model_explains_most_of_its_teachers_logits(record):
    teacher = PicoGPT(GPTConfig(7, width=16, heads=2, layers=2, context=8), "abcdefg")
    tokens = torch.randint(7, (64, 8))
    student = record.halved(teacher, 20, tokens)
    assert (student.config.width, student.config.mlp_width) == (8, 20)
    with torch.no_grad():
        wanted = teacher(tokens)
        assert (student(tokens) - wanted).var() < 0.5 * wanted.var((0, 1)).mean()


def test_the_study_of_sites_trains_decomposes_and_resumes(record, corpus_file, monkeypatch):
    sites = import_module("sites")
    monkeypatch.setattr(sites, "OPTIONS", TINY)
    monkeypatch.setattr(sites, "GRIDS", [{"chis": (2,), "sites": (2, 3)}])
    monkeypatch.setattr(sites, "CHIS", (2,))
    sites.attempt(str(corpus_file), Path("out"))
    rows = json.loads(Path("out/errors.json").read_text())
    errors = {(r["weights"], r["sites"], r["chi"], r["method"]): r["errors"] for r in rows}
    svd, als = (errors["trained", 3, 2, method] for method in ("svd", "als"))
    assert len(svd) == 6 and 0 < sum(als) < sum(svd)

    for weights in Path("out").glob("*/*.safetensors"):
        weights.unlink()
    sites.attempt(str(corpus_file), Path("out"))
    assert len(list(Path("out").glob("*/summary.json"))) == 3
    assert not list(Path("out").glob("*/*.safetensors"))
