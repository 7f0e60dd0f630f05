"""Python against a running Julia: PicoMPO.jl, and a checkout of PicoGPT.jl or its stand-in."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from click.testing import CliRunner

import pympo
from pympo.bridge import live, picompo
from pympo.bridge.models import exported
from pympo.bridge.network import compare_network
from pympo.cli import main
from pympo.files.native import StoredModel
from pympo.mpo.decompose import decompose


@pytest.fixture
def parity(shared_julia):
    """`pympo parity --json`."""

    def run(*arguments):
        runner = CliRunner(env={"PICOGPT_JL": None}, catch_exceptions=False)
        result = runner.invoke(main, ["parity", "--json", *map(str, arguments)])
        report = json.loads(result.stdout)
        assert result.exit_code == (0 if report["passed"] else 1)
        return report

    return run


def names(report, status):
    return [check["name"] for check in report["checks"] if check["status"] == status]


def test_every_check_passes_without_a_checkout(parity, shared_julia):
    report = parity()
    assert names(report, "failed") == names(report, "not run") == []
    assert report["passed"] and report["reference"] is None
    assert (report["transport"], report["julia"]) == (shared_julia.transport, shared_julia.version)
    assert bool(report["fallback"]) == (report["transport"] == "subprocess")
    sources = {check["against"] for check in report["checks"]}
    assert sources == {"recorded 0.1", "recorded 0.2", "PicoMPO.jl"}


@pytest.mark.parametrize("checkout", ["0.1", "PICOGPT_JL"], indirect=True)
def test_every_check_passes_against_a_checkout(shared_julia, checkout, model):
    with pympo.Reference(checkout.folder) as julia, torch.no_grad():
        report = pympo.parity(model, reference=julia)
    assert report.problems == [] and report
    assert f"PicoGPT.jl {checkout.generation} in {checkout.folder}" in str(report)
    against = [check.against for check in report.checks]
    assert (
        against.count(live.name_of(checkout.generation))
        == {"0.1": 10, "0.2": 15}[checkout.generation]
    )


@pytest.mark.parametrize("checkout", ["0.2"], indirect=True)
def test_the_command_takes_a_model_and_a_checkout(parity, checkout, model, tmp_path):
    pympo.save(model, tmp_path / "model")
    report = parity(tmp_path / "model", "--reference", checkout.folder)
    assert names(report, "failed") == names(report, "not run") == []
    assert [check["against"] for check in report["checks"]].count("PicoGPT.jl 0.2") == 15
    assert report["reference"] == {"path": str(checkout.folder), "generation": "0.2"}


@pytest.mark.parametrize("checkout", ["0.2"], indirect=True)
def test_an_mpo_embedding_passes_though_it_travels_dense(shared_julia, checkout, model):
    model.embedding = pympo.MPOEmbedding(5, 6, chi=2).double()
    julia = pympo.Reference(checkout.folder)
    checks = [*live.check_network(julia, model), *picompo.check_round_trip(julia, model)]
    assert [check.status for check in checks] == ["passed"] * 7


@pytest.mark.parametrize("checkout", ["0.2"], indirect=True)
def test_a_model_with_networks_passes(shared_julia, checkout):
    model = pympo.load(Path(__file__).parents[1] / "tests" / "formats" / "model-2-network")
    with pympo.Reference(checkout.folder) as julia:
        report = pympo.parity(model, reference=julia)
    assert report.problems == [] and report


def test_mistakes_are_caught(shared_julia, checkout, model, spoil):
    seen = live.observe(pympo.Reference(checkout.folder), model)
    failed = {c.name for c in compare_network(spoil(model), seen) if c.status == "failed"}
    assert failed >= {"MPO: logits", "MPO: loss", "MPO: every gradient"}


def test_a_tt_svd_with_swapped_modes_fails_the_command(parity, monkeypatch):
    def swapped(W, out_modes, in_modes, *truncation):
        return decompose(W, out_modes[::-1], in_modes[::-1], *truncation)

    monkeypatch.setattr(picompo, "decompose", swapped)
    report = parity()
    assert not report["passed"]
    assert "TT-SVD, paper's shapes: contracted matrix" in names(report, "failed")


def test_a_broken_checkout_is_not_run_and_not_passed(parity, tmp_path):
    (tmp_path / "tensor_ops.jl").touch()
    report = parity("--reference", tmp_path)
    assert not report["passed"]
    assert names(report, "not run") == ["dense network", "MPO network"]
    assert "is not a checkout" in report["checks"][0]["note"]


@pytest.mark.parametrize("file_format", ["mpo", "picogpt"])
def test_float32_files_return_from_julia_unchanged(shared_julia, model, file_format):
    with exported(StoredModel(model.float()), file_format) as path:
        shared_julia.call("read_and_write_back", str(path), f"{path}.back")
        with exported(StoredModel(pympo.load(path))) as expected:
            assert path.with_suffix(".back").read_bytes() == expected.read_bytes()


@pytest.mark.parametrize("checkout", ["0.2", "PICOGPT_JL"], indirect=True)
def test_the_lines_that_export_prints_run_in_julia(checkout, model, tmp_path):
    program = shutil.which("julia")
    if program is None:
        pytest.skip("there is no `julia` program on PATH")
    pympo.save(model, tmp_path / "model")
    for part in ("src", "."):  # generation 0.2, or 0.1
        (tmp_path / "PicoGPT.jl" / part).mkdir(parents=True, exist_ok=True)
        for file in (checkout.folder / part).glob("*.jl"):
            shutil.copy(file, tmp_path / "PicoGPT.jl" / part)
    out = tmp_path / ("$(exit(3)) 1" if sys.platform == "win32" else '$(exit(3)) "\\ \t1')
    printed = CliRunner().invoke(
        main, ["export", f"{tmp_path}/model", "--format=mpo", f"--out={out}"]
    )
    script = tmp_path / "printed.jl"
    script.write_text("\n".join(printed.stdout.splitlines()[-3:]), encoding="utf-8")
    command = [program, "--startup-file=no", "-O0", script]
    text = subprocess.check_output(command, cwd=tmp_path, timeout=300).decode()
    assert len(text) == 201 and text[0] == "𝄞"
