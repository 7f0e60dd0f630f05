import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch is too old for a device that is written in Python",
)
def test_the_workflows_on_a_pretend_device(tmp_path):
    """In a process of their own, since torch cannot forget a device."""
    tests = Path(__file__).with_name("on_pretend_device.py")
    command = [sys.executable, "-m", "pytest", tests, "--tb=short", "--basetemp", tmp_path / "tmp"]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
