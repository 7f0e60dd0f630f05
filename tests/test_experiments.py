import json
from importlib import import_module
from pathlib import Path

import pytest
import torch

from pympo import GPTConfig, PicoGPT

TINY = {"width": 16, "heads": 2, "layers": 1, "context": 16, "steps": 4}


@pytest.fixture
def distil(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return import_module("distil")


def test_students_start_from_earlier_runs_and_finished_ones_are_skipped(distil, corpus_file):
    taught = {"teacher": "teacher", "steps": 4}
    runs = {
        "teacher": distil.Run(TINY | {"dense": True}),
        "mpo": distil.Run(taught | {"budget": 2000}, start_chi=4),
        "half": distil.Run(taught, start_mlp_width=20),
    }
    distil.train_all(runs, str(corpus_file), Path("out"))
    mpo = json.loads(Path("out/mpo/summary.json").read_text())
    assert mpo["parameters"] <= 2000 and {"teacher", "from"} <= mpo["flags"].keys()
    assert json.loads(Path("out/half/summary.json").read_text())["config"]["mlp_width"] == 20

    Path("out/mpo/model.safetensors").unlink()
    distil.train_all(runs, str(corpus_file), Path("out"))
    assert not Path("out/mpo/model.safetensors").exists()


def test_a_halved_model_explains_most_of_its_teachers_logits(distil):
    teacher = PicoGPT(GPTConfig(7, width=16, heads=2, layers=2, context=8), "abcdefg")
    tokens = torch.randint(7, (64, 8))
    student = distil.halved(teacher, 20, tokens)
    assert (student.config.width, student.config.mlp_width) == (8, 20)
    with torch.no_grad():
        wanted = teacher(tokens)
        assert (student(tokens) - wanted).var() < 0.5 * wanted.var((0, 1)).mean()


def test_the_study_of_sites_trains_decomposes_and_resumes(distil, corpus_file, monkeypatch):
    sites = import_module("sites")
    monkeypatch.setattr(sites, "OPTIONS", TINY)
    monkeypatch.setattr(sites, "GRIDS", [{"chis": (2,), "sites": (2, 3)}])
    monkeypatch.setattr(sites, "CHIS", (2,))
    sites.measure(str(corpus_file), Path("out"))
    rows = json.loads(Path("out/errors.json").read_text())
    errors = {(r["weights"], r["sites"], r["chi"], r["method"]): r["errors"] for r in rows}
    svd, als = (errors["trained", 3, 2, method] for method in ("svd", "als"))
    assert len(svd) == 6 and 0 < sum(als) < sum(svd)

    for weights in Path("out").glob("*/*.safetensors"):
        weights.unlink()
    sites.measure(str(corpus_file), Path("out"))
    assert len(list(Path("out").glob("*/summary.json"))) == 3
    assert not list(Path("out").glob("*/*.safetensors"))


def test_the_small_llamas_are_equally_large_and_take_their_best_rate(distil, text, monkeypatch):
    pytest.importorskip("transformers", reason="needs the extra hf")
    llama = import_module("llama")
    Path("long.txt").write_bytes(text.encode()[:1_500].rpartition(b" ")[0])
    for name, value in {
        "RATES": (1e-9, 0.01),
        "TUNING_STEPS": 1,
        "SEEDS": (0,),
        "STEPS": 1,
    }.items():
        monkeypatch.setattr(llama, name, value)
    monkeypatch.setattr(llama, "OPTIONS", llama.OPTIONS | {"context": 8, "batch_size": 4})
    monkeypatch.setattr("pympo.picogpt.folder.plot_curves", lambda _: b"")
    found = llama.measure("long.txt", Path("out"))["models"]
    runs = [each["seeds"][0] for each in found.values()]
    assert [run["lr"] for run in runs] == [0.01] * 3
    assert [run["parameters"] for run in runs] == pytest.approx([165_888] * 3, rel=0.003)
