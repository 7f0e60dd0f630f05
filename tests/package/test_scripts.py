"""scripts/pympo and scripts/setup, in a clone whose Python and pympo are stand-ins."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PIP = 'if [ "$3" = install ]; then echo "${@: -1}" >>installs; seq 500; [ ! -e offline ]; fi'

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the scripts need bash")


@pytest.fixture
def clone(tmp_path):
    clone = tmp_path / "my clone"
    for folder in ("scripts", ".venv/bin"):
        (clone / folder).mkdir(parents=True)
    for name in ("scripts/pympo", "scripts/setup", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, clone / name)
    for name, body in {"python": PIP, "pympo": 'pwd -P; printf "%s\\n" "$@"; exit 3'}.items():
        (clone / ".venv/bin" / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (clone / ".venv/bin" / name).chmod(0o755)
    return clone


def run(*command):
    return subprocess.run(command, capture_output=True, text=True)


def installs(clone):
    return (clone / "installs").read_text().split()


def test_the_command_runs_in_the_callers_folder_and_installs_once(clone):
    link = Path("link").absolute()
    link.symlink_to(clone / "scripts/pympo")
    first, second = (run(link, "generate", "a model") for _ in range(2))
    assert first.returncode == 3
    assert first.stdout.splitlines() == [str(Path.cwd().resolve()), "generate", "a model"]
    assert len(first.stderr.splitlines()) == 1 and not second.stderr
    assert installs(clone) == [".[hf,onnx,tensorboard]"]


def test_setup_repeats_only_for_more_extras_or_other_versions(clone):
    for script in ("pympo", "setup", "pympo", "setup"):
        run(clone / "scripts" / script)
    (clone / "constraints.txt").write_text("torch==3")
    for script in ("setup", "pympo"):
        run(clone / "scripts" / script)
    assert installs(clone) == [".[hf,onnx,tensorboard]", ".[dev]", ".[dev]"]


def test_a_failed_installation_is_reported_briefly_and_tried_again(clone):
    (clone / "offline").touch()
    failed = run(clone / "scripts/pympo")
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "setup.log" in failed.stderr and len(failed.stderr.splitlines()) < 15
    (clone / "offline").unlink()
    assert run(clone / "scripts/pympo").returncode == 3
    assert len(installs(clone)) == 2
