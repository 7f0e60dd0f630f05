import json
from importlib import import_module
from math import inf, log
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pympo import MPO, InputError, MPOLinear, PympoError
from pympo.tensor.cost import CostModel

ROOT = Path(__file__).parents[1]

SECTION = SimpleNamespace(
    measure=lambda: {"answer": r"4\2"},
    render=lambda results, folder: {"toy-answer": results["answer"]},
)
PAGE = "a\n<!-- toy-answer -->old<!-- /toy-answer -->\nb <!-- toy-machine --><!-- /toy-machine -->"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return import_module("benchmark")


@pytest.fixture
def docs(tmp_path):
    (tmp_path / "docs").mkdir()
    return tmp_path / "docs"


def test_only_the_marked_blocks_are_rewritten(script, docs):
    page = docs / "performance.md"
    page.write_text(PAGE)
    script.report.record("toy", SECTION, docs)
    script.report.publish("toy", SECTION, docs)
    text = page.read_text("utf-8")
    assert text.startswith("a\n<!-- toy-answer -->\n4\\2\n<!-- /toy-answer -->\nb ")
    assert torch.__version__ in text


def test_missing_results_or_markers_leave_the_page_alone(script, docs):
    page, text = docs / "performance.md", PAGE.replace("/toy-machine", "")
    page.write_text(text)
    with pytest.raises(InputError, match="run the section toy"):
        script.report.publish("toy", SECTION, docs)
    script.report.record("toy", SECTION, docs)
    with pytest.raises(InputError, match="add <!-- toy-machine -->"):
        script.report.publish("toy", SECTION, docs)
    assert page.read_text() == text


def test_the_page_shows_the_stored_results(script, tmp_path):
    files = sorted(ROOT.glob("experiments/benchmarks/*.json"))
    assert files
    sections = dict(script.SECTIONS)
    for name in ("pretrained", "deployment", "adapters", "calibration", "small"):
        sections |= import_module(name).SECTIONS
    for file in files:
        page = script.report.page_of(file.stem, ROOT / "docs").read_text("utf-8")
        results = json.loads(file.read_text("utf-8"))["results"]
        for markdown in sections[file.stem].render(results, tmp_path).values():
            assert markdown in page


@pytest.mark.parametrize(
    ("page", "blocks"), [("docs/results.md", "blocks"), ("README.md", "readme_blocks")]
)
def test_the_pages_show_the_stored_runs(script, page, blocks):
    for markdown in getattr(import_module("results"), blocks)().values():
        assert markdown in (ROOT / page).read_text("utf-8")


def test_the_readme_gives_the_training_time_of_the_stored_step(script):
    assert script.step.training_time(ROOT / "docs") in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("fault", ["output", "core gradient"])
def test_a_contestant_with_another_result_stops_the_grid(script, monkeypatch, fault):
    def peers(layer):
        peer = script.grid.ours(layer)["dense"]
        if fault == "output":
            peer.parameters[0].data += 1
        else:
            peer.parameters[1].register_hook(lambda grad: 2 * grad)
        return {"tntorch faulty": peer}

    monkeypatch.setattr(script.grid, "peers", peers)
    monkeypatch.setattr(script.grid, "DOUBT_SECONDS", 0)
    with pytest.raises(PympoError, match="tntorch faulty does not compute the same"):
        script.grid.measure_layer(MPOLinear(12, 8, 3), (2,))


@pytest.mark.parametrize("operation", ["product", "rounding"])
def test_a_library_with_another_result_stops_the_algebra(script, operation):
    algebra = script.algebra
    faulty = algebra.Library(
        MPO, MPO, MPO.round, multiply=lambda A, B: B @ A, rounds_backwards=True
    )
    with pytest.raises(PympoError, match=f"faulty's {operation} at 4 sites differs"):
        contestants = {"pympo": algebra.Library(MPO, MPO, MPO.round), "faulty": faulty}
        algebra.measure_case(contestants, operation, 4, 2)


def test_a_run_short_of_the_papers_accuracy_is_not_recorded(script, monkeypatch):
    run = SimpleNamespace(returncode=0, stdout=json.dumps({"loss": 1.6, "accuracy": 0.515}))
    monkeypatch.setattr(script.quality, "in_fresh_process", lambda *_: ((4.0, 1.0), 0))
    monkeypatch.setattr(script.quality.subprocess, "run", lambda *_, **__: run)
    with pytest.raises(PympoError, match=r"51\.50%.*nothing is recorded"):
        script.quality.measure()


def test_the_gpu_jobs_go_on_past_a_failure_and_the_summary_names_it(script, tmp_path):
    gpu = script.gpu
    bench = gpu.Bench(torch.device("cpu"), True, tmp_path)
    jobs = gpu.run_jobs({"broken": (int, 60), "formats": gpu.JOBS["formats"]}, bench, 120)
    jobs |= gpu.run_jobs({"late": gpu.JOBS["formats"]}, bench, 0)
    assert jobs["formats"] == {"error": 0, "tolerance": 1e-4}
    summary = gpu.page.render({"card": "H0", "jobs": jobs})
    assert "1 of 3 pass" in summary
    assert "`broken` | TypeError" in summary and "`late` | No time" in summary


def test_the_cost_model_is_recovered_from_its_own_times(script):
    timings, shapes = script.gpu.timings, ((1, 64, 64, 16), (16, 64, 64, 1))
    terms = np.concatenate([timings._terms(shapes, rows, True) for rows in (1, 256, 8192)])
    assert timings.fit_costs(terms, terms @ [0.5, 0.002, 0.01]) == CostModel(0.5, 0.002, 0.01)


@pytest.mark.parametrize("best", [0.0006, 0.01, 0.3])
def test_the_search_over_rates_ends_with_the_best_inside(script, best):
    search = import_module("benchmarks.adapters.contest").search
    losses = search(lambda rate: abs(log(rate / best)) if rate < 0.5 else inf, 0.01)
    found = min(losses, key=losses.get)
    assert min(losses) < found < max(losses)
    assert abs(log(found / best)) <= log(2) / 2
    with pytest.raises(PympoError, match="still an outermost"):
        search(lambda rate: rate, 0.01)
