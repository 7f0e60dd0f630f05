"""`export`, `clone-reference`, and `parity` without Julia. parity_tests/ has it with Julia."""

import json
import subprocess
from pathlib import Path

import pytest
import torch
from click.testing import CliRunner

import pympo
from pympo.cli import main
from pympo.julia import VECTORS, checkout, reference
from pympo.julia.transport import JuliaError


def test_a_model_from_julia_is_evaluated_compressed_tuned_and_sent_back(cli):
    original = VECTORS / "picogpt_v2_small.bin"
    Path("text").write_bytes("A baté ".encode() * 100)
    cli("export", original, "--format", "picogpt", "--out", "same.bin")
    assert Path("same.bin").read_bytes() == original.read_bytes()

    before = cli.json("eval", original, "--data", "text")["loss"]
    cli("compress", original, "--chi", 3, "--out", "small")
    cli("export", "small", "--format", "mpo", "--out", "small.mpo")
    cli("train", "--from", "small.mpo", "--data", "text", "--steps", 30, "--out", "tuned")
    sizes = {
        name: cli.json("export", "tuned", "--format", name, "--out", name)["bytes"]
        for name in ("picogpt", "mpo")
    }
    assert sizes["mpo"] < sizes["picogpt"]
    after = cli.json("eval", "tuned")["loss"]
    assert cli.json("eval", "picogpt", "--data", "text")["loss"] == pytest.approx(after, rel=1e-4)
    assert after < before


def test_export_says_what_resuming_in_julia_needs(cli, tiny_model):
    pympo.save(tiny_model, "model")
    said = {f: cli("export", "model", "--format", f, "--out", f).output for f in ("picogpt", "mpo")}
    assert "history.tsv" in said["picogpt"] and "history.tsv" not in said["mpo"]


def test_export_overwrites_only_when_asked(cli, tiny_model):
    pympo.save(tiny_model, "model")
    Path("out").write_text("mine")
    assert "--force" in cli.error("export", "model", "--format", "npz", "--out", "out")
    assert Path("out").read_text() == "mine"
    Path("out").unlink()
    for file_format in ("picogpt", "mpo", "npz", "npz"):
        cli("export", "model", "--format", file_format, "--out", "out", "--force")
    assert Path("out").read_bytes().startswith(b"PK")


@pytest.fixture
def no_julia(monkeypatch):
    def missing(*_):
        raise JuliaError("Cannot start Julia.")

    monkeypatch.setattr(reference, "start_julia", missing)


def test_parity_without_julia_passes_only_what_ran(no_julia):
    table, report = (
        CliRunner().invoke(main, ["parity", *flags], env={"PICOGPT_JL": None})
        for flags in ([], ["--json"])
    )
    assert table.exit_code == report.exit_code == 1
    assert "no checkout" in table.stdout and "0 failed, 6 not run" in table.stdout
    assert table.stderr.endswith("Error: Parity is not shown. Cannot start Julia.\n")
    for check in json.loads(report.stdout)["checks"]:
        assert check["status"] == ("not run" if check["against"] == "PicoMPO.jl" else "passed")


def test_the_report_is_false_and_says_why(no_julia, tiny_model):
    state = torch.get_rng_state()
    with torch.inference_mode():
        report = pympo.parity(tiny_model)
    assert not report and report.problems == ["Cannot start Julia."]
    assert str(report).endswith("0 failed, 6 not run\nCannot start Julia.")
    assert torch.equal(state, torch.get_rng_state())


def test_parity_refuses_a_folder_that_is_no_checkout(cli, monkeypatch):
    monkeypatch.setenv("PICOGPT_JL", "elsewhere")
    assert "elsewhere is not a checkout" in cli.error("parity")


@pytest.fixture
def upstream(tmp_path, monkeypatch):
    """A local repository with a commit for each generation, and a later one."""
    folder = tmp_path / "origin"
    (folder / "src").mkdir(parents=True)

    def git(*arguments):
        command = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", *arguments]
        return subprocess.check_output(command, cwd=folder, text=True).strip()

    git("init", "--quiet")
    for generation, file in (("0.1", "tensor_ops.jl"), ("0.2", "src/PicoGPT.jl"), ("new", "later")):
        (folder / file).touch()
        git("add", file)
        git("commit", "--quiet", "--no-gpg-sign", "--message", generation)
        monkeypatch.setitem(checkout.PINNED, generation, git("rev-parse", "HEAD"))
    monkeypatch.setattr(checkout, "REPOSITORY", str(folder))
    monkeypatch.delenv("PYMPO_OFFLINE")


@pytest.mark.parametrize("generation", ["0.1", "0.2"])
def test_the_pinned_commit_is_cloned(cli, upstream, generation):
    cli("clone-reference", "copy", "--generation", generation)
    assert checkout.open_checkout(Path("copy")).generation == generation
    assert not Path("copy/later").exists()
    assert "exists already" in cli.error("clone-reference", "copy")


def test_a_failed_clone_leaves_nothing(cli, upstream, monkeypatch):
    monkeypatch.setitem(checkout.PINNED, "0.2", "0" * 40)
    assert "Cannot clone" in cli.error("clone-reference", "copy")
    monkeypatch.setenv("PYMPO_OFFLINE", "1")
    assert "PYMPO_OFFLINE" in cli.error("clone-reference", "copy")
    assert [path.name for path in Path().iterdir()] == ["origin"]


def test_parity_clones_upstream_once(upstream, no_julia, monkeypatch):
    result = CliRunner().invoke(main, ["parity", "--json", "--reference", "upstream"])
    found = json.loads(result.stdout)["reference"]
    assert "Cloning" in result.stderr and found["generation"] == "0.2"
    assert Path(found["path"]).parent == Path("cache").resolve()
    assert not Path(found["path"], "later").exists()
    assert checkout.open_checkout("upstream-0.1").generation == "0.1"

    monkeypatch.setenv("PYMPO_OFFLINE", "1")
    assert checkout.open_checkout("upstream").folder == Path(found["path"])
    Path(found["path"], "src/PicoGPT.jl").unlink()
    with pytest.raises(pympo.PympoError, match="damaged; delete it"):
        checkout.open_checkout("upstream")


def test_upstream_is_not_cloned_offline_or_over_the_users_own(cli, upstream, monkeypatch):
    monkeypatch.setenv("PYMPO_OFFLINE", "1")
    assert "PYMPO_OFFLINE" in cli.error("parity", "--reference", "upstream")
    assert "not a checkout" in cli.error("parity", "--reference", "./upstream")
    Path("origin").rename("upstream")
    assert checkout.open_checkout("upstream").folder == Path("upstream").resolve()
