import os
import subprocess
import sys
from pathlib import Path

import torch

from pympo.system.products import has_native_bfloat16

# A stand-in for torch keeps these four processes quick.
TORCH_CPU = "def get_capabilities(): return {'avx512_bf16': True}"
TESTS = """
import subprocess, sys, pytest, torch.cpu

def ask():
    return torch.cpu.get_capabilities()["avx512_bf16"]

@pytest.fixture(scope="module")
def shared():
    return ask()

def test_never_asks(): pass
def test_asks(): assert ask()
def test_first_user(shared): assert shared
def test_second_user(shared): assert shared
def test_child():
    program = "import torch.cpu; assert torch.cpu.get_capabilities()['avx512_bf16']"
    subprocess.run([sys.executable, "-c", program], check=True)
"""


def test_the_other_path_runs_exactly_the_tests_that_asked():
    Path("torch").mkdir()
    Path("torch/__init__.py").touch()
    Path("torch/cpu.py").write_text(TORCH_CPU)
    Path("test_it.py").write_text(TESTS)
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYMPO_TEST")}
    env |= {"PYTHONPATH": str(Path(__file__).parent), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}

    def summary(path):
        options = f"-m pytest -q -p both_precisions --bfloat16={path} --bfloat16-log=log"
        command = [sys.executable, *options.split()]
        return subprocess.run(command, env=env, capture_output=True, text=True).stdout

    assert "5 passed in" in summary("native")
    assert "4 failed, 1 deselected in" in summary("other")


def test_pympo_asks_every_time(monkeypatch):
    for has in (True, False, True):
        features = {"avx512_bf16": has}
        monkeypatch.setattr(torch.cpu, "get_capabilities", features.copy, raising=False)
        assert has_native_bfloat16(torch.device("cpu")) == has
