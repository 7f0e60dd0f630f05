import re
import tomllib
from pathlib import Path

from packaging.version import Version

ROOT = Path(__file__).parents[2]
UNTESTED = {"torch", "juliacall"}  # constraints-lowest.txt says why


def test_ci_pins_each_lower_bound_that_users_get():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    for_users = (each for name in ("audio", "hf", "onnx", "tensorboard") for each in extras[name])
    requirements = " ".join([*project["dependencies"], *for_users])
    bounds = dict(re.findall(r"([\w-]+)>=([\d.]+)", requirements))
    pins = re.findall(r"([\w-]+)==([\d.]+)", (ROOT / "constraints-lowest.txt").read_text("utf-8"))
    assert {name: Version(pin) for name, pin in pins} == {
        name: Version(bound) for name, bound in bounds.items() if name not in UNTESTED
    }
