"""Makes `torch.cpu.get_capabilities` report native bfloat16 or not, and logs the tests that ask.

conftest.py runs this file and puts its folder on PYTHONPATH, so that Python also runs it at the
start of every process that a test starts. It does not import torch, but waits for others to.
Torch emulates bfloat16 on a CPU that lacks it.
"""

import os
import sys
from importlib.machinery import PathFinder
from pathlib import Path


def patch(cpu):
    native = getattr(cpu.get_capabilities, "native", cpu.get_capabilities)

    def get_capabilities():
        if log := os.environ.get("PYMPO_TEST_BFLOAT16_LOG"):
            with Path(log).open("a", encoding="utf-8") as file:
                file.write(os.environ.get("PYMPO_TEST_ASKER", "*") + "\n")
        flip = os.environ["PYMPO_TEST_BFLOAT16"] == "other"
        return {**native(), "avx512_bf16": bool(native().get("avx512_bf16")) != flip}

    get_capabilities.native = native
    cpu.get_capabilities = get_capabilities


class PatchOnImport:
    @staticmethod
    def find_spec(name, path, target=None):
        if name != "torch.cpu":
            return None
        spec = PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (execute(module), patch(module))
        return spec


if "torch.cpu" in sys.modules:
    patch(sys.modules["torch.cpu"])
else:
    sys.meta_path.insert(0, PatchOnImport)
