"""Python against a running Julia: PicoMPO.jl, and a checkout of PicoGPT.jl or its stand-in."""

import copy
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from string import ascii_lowercase

import pytest
import torch
from click.testing import CliRunner

import pympo
from pympo.cli import main
from pympo.julia import JULIA_PACKAGE, picogpt_checks, picompo_checks
from pympo.julia.models import exported, in_float64
from pympo.julia.picogpt_checks import compare_network
from pympo.nn.layers import CompactEmbedding
from pympo.picogpt.files.native import StoredModel
from pympo.tensor.decompose import decompose

ROOT = Path(__file__).parents[1]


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
        against.count(picogpt_checks.name_of(checkout.generation))
        == {"0.1": 10, "0.2": 15}[checkout.generation]
    )


@pytest.mark.parametrize("checkout", ["0.2"], indirect=True)
def test_the_command_takes_a_model_and_a_checkout(parity, checkout, model, tmp_path):
    pympo.save(model, tmp_path / "model")
    report = parity(tmp_path / "model", "--reference", checkout.folder)
    assert names(report, "failed") == names(report, "not run") == []
    assert [check["against"] for check in report["checks"]].count("PicoGPT.jl 0.2") == 15
    assert report["reference"] == {"path": str(checkout.folder), "generation": "0.2"}


def with_mpo_embedding(model):
    model.embedding = pympo.MPOEmbedding(5, 6, chi=2).double()
    return model


def with_bands(model):
    """The stored sample, whose readout has bands; its embedding gets the same ones."""
    model = pympo.load(ROOT / "tests" / "store" / "data" / "version3.mpo").double()
    model.embedding = CompactEmbedding(copy.deepcopy(model.head.form), None)
    return model


def compressed(**options):
    def compress(_):
        torch.manual_seed(0)
        dense = pympo.PicoGPT(pympo.GPTConfig(20, 32, 2, 1, 4, 32), ascii_lowercase[:20])
        return pympo.compress(dense, calibration=[torch.randint(20, (16, 4))], **options)

    return compress


@pytest.mark.parametrize(
    "build",
    [with_mpo_embedding, with_bands, compressed(budget=0.15), compressed(bits=4)],
    ids=["MPO embedding", "bands", "budget", "rounded"],
)
def test_every_kind_of_weight_runs_in_picompo(shared_julia, model, build):
    model, julia = in_float64(build(model)), pympo.Reference()
    checks = [
        *picompo_checks.check_network(julia, model),
        *picompo_checks.check_round_trip(julia, model),
    ]
    assert [check.status for check in checks] == ["passed"] * 4


def test_every_kind_of_rounded_weight_passes(shared_julia):
    checks = picompo_checks.check_rounded_weights(pympo.Reference())
    assert [check.status for check in checks] == ["passed"] * 4


@pytest.mark.parametrize("checkout", ["0.2"], indirect=True)
def test_a_compact_embedding_passes_against_a_checkout(shared_julia, checkout, model):
    checks = picogpt_checks.check_live_network(
        pympo.Reference(checkout.folder), with_mpo_embedding(model)
    )
    assert [check.status for check in checks] == ["passed"] * 5


def test_picompo_catches_mistakes_without_a_checkout(shared_julia, model, spoil, monkeypatch):
    monkeypatch.setattr(picompo_checks, "StoredModel", lambda model: StoredModel(spoil(model)))
    logits, _ = picompo_checks.check_network(pympo.Reference(), model)
    assert (logits.name, logits.status) == ("MPO: logits", "failed")


def test_the_table_says_whose_julia_code_ran_the_model(shared_julia, model):
    report = pympo.parity(model)
    assert "PicoMPO.jl, which is pympo's own Julia code, and not in PicoGPT.jl" in str(report)
    ran = {check.name for check in report.checks if check.against == "PicoMPO.jl"}
    assert report and ran > {"MPO: logits", "dense: logits", "MPO algebra: bond entropies"}


@pytest.mark.parametrize("checkout", ["0.2"], indirect=True)
def test_a_model_with_networks_passes(shared_julia, checkout):
    model = pympo.load(ROOT / "tests" / "formats" / "model-2-network")
    with pympo.Reference(checkout.folder) as julia:
        report = pympo.parity(model, reference=julia)
    assert report.problems == [] and report


def test_mistakes_are_caught(shared_julia, checkout, model, spoil):
    seen = picogpt_checks.observe(pympo.Reference(checkout.folder), model)
    failed = {c.name for c in compare_network(spoil(model), seen) if c.status == "failed"}
    assert failed >= {"MPO: logits", "MPO: loss", "MPO: every gradient"}


def test_a_tt_svd_with_swapped_modes_fails_the_command(parity, monkeypatch):
    def swapped(W, out_modes, in_modes, *truncation):
        return decompose(W, out_modes[::-1], in_modes[::-1], *truncation)

    monkeypatch.setattr(picompo_checks, "decompose", swapped)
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


def run_julia(program, folder):
    julia = shutil.which("julia")
    if julia is None:
        pytest.skip("there is no `julia` program on PATH")
    (folder / "program.jl").write_text(program, encoding="utf-8")
    command = [julia, "--startup-file=no", "-O0", f"--project={JULIA_PACKAGE}", "program.jl"]
    return subprocess.check_output(command, cwd=folder, timeout=600).decode()


def test_the_lines_that_export_prints_run_in_julia(model, tmp_path):
    pympo.save(model, tmp_path / "model")
    out = tmp_path / ("$(exit(3)) 1" if sys.platform == "win32" else '$(exit(3)) "\\ \t1')
    printed = CliRunner().invoke(
        main, ["export", f"{tmp_path}/model", "--format=mpo", f"--out={out}"]
    )
    text = run_julia("\n".join(printed.stdout.splitlines()[-3:]), tmp_path)
    assert len(text) == 201 and text[0] == "𝄞"


def test_the_manuals_julia_code_runs(tmp_path):
    """All that needs neither a checkout of PicoGPT.jl nor the package manager."""
    pages = ("julia/README.md", "docs/julia.md", "docs/julia-tutorial.md")
    text = "".join((ROOT / page).read_text("utf-8") for page in pages)
    blocks = re.findall(r"^```julia\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    program = "".join(block for block in blocks if not re.search(r"PicoGPT|Pkg|θ", block))
    pympo.export("shakespeare-chi16", tmp_path / "model.mpo", "mpo")
    assert run_julia(program, tmp_path).count("ROMEO:") >= 2
