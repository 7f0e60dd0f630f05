"""Python against a running Julia: PicoMPO.jl, and a checkout of PicoGPT.jl or its stand-in."""

import json
import shutil
import subprocess
from contextlib import nullcontext

import pytest
from click.testing import CliRunner

import pympo
from pympo.bridge import picompo, transport
from pympo.bridge.live import Reference, exported
from pympo.bridge.network import compare_network
from pympo.cli import main
from pympo.files.native import StoredModel
from pympo.mpo.decompose import decompose


@pytest.fixture
def parity(julia, monkeypatch):
    """`pympo parity --json`, on the session's Julia, which has compiled the checks already."""
    monkeypatch.setattr(transport, "start_julia", lambda *_: nullcontext(julia))

    def run(*arguments):
        runner = CliRunner(env={"PICOGPT_JL": None}, catch_exceptions=False)
        result = runner.invoke(main, ["parity", "--json", *map(str, arguments)])
        report = json.loads(result.stdout)
        assert result.exit_code == (0 if report["passed"] else 1)
        return report

    return run


def names(report, status):
    return [check["name"] for check in report["checks"] if check["status"] == status]


def test_every_check_passes_without_a_checkout(parity, julia):
    report = parity()
    assert names(report, "failed") == names(report, "not run") == []
    assert report["passed"] and report["reference"] is None
    assert (report["transport"], report["julia"]) == (julia.transport, julia.version)
    sources = {check["against"] for check in report["checks"]}
    assert sources == {"recorded 0.1", "recorded 0.2", "PicoMPO.jl"}


def test_every_check_passes_against_a_checkout(parity, checkout, model, tmp_path):
    pympo.save(model, tmp_path / "model")
    report = parity(tmp_path / "model", "--reference", checkout.folder)
    assert names(report, "failed") == names(report, "not run") == []
    live = [c for c in report["checks"] if c["against"] == f"PicoGPT.jl {checkout.generation}"]
    assert len(live) == {"0.1": 10, "0.2": 15}[checkout.generation]


def test_mistakes_are_caught(julia, checkout, model, spoil):
    seen = Reference(julia, checkout).observe(model)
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
def test_float32_files_return_from_julia_unchanged(julia, model, file_format):
    with exported(StoredModel(model.float()), file_format) as path:
        julia.call("read_and_write_back", str(path), f"{path}.back")
        with exported(StoredModel(pympo.load(path))) as expected:
            assert path.with_suffix(".back").read_bytes() == expected.read_bytes()


@pytest.mark.parametrize("checkout", ["0.2", "PICOGPT_JL"], indirect=True)
def test_the_lines_that_export_prints_run_in_julia(checkout, model, tmp_path):
    program = shutil.which("julia")
    if program is None:
        pytest.skip("there is no `julia` program on PATH")
    pympo.save(model, tmp_path / "model")
    (tmp_path / "PicoGPT.jl").symlink_to(checkout.folder)
    out = tmp_path / '$(exit(3)) "\\ \t1'
    printed = CliRunner().invoke(
        main, ["export", f"{tmp_path}/model", "--format=mpo", f"--out={out}"]
    )
    script = "\n".join(printed.stdout.splitlines()[-3:])
    command = [program, "--startup-file=no", "-e", script]
    text = subprocess.check_output(command, cwd=tmp_path, timeout=300).decode()
    assert len(text) == 201 and text[0] == "𝄞"
