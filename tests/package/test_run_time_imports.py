"""What the paper's system loads as it runs. test_layout.py sees only import statements."""

import subprocess
import sys

PROGRAM = """
import importlib, pkgutil, sys
import pympo, pympo.cli

sizes = dict(width=16, heads=2, layers=1, context=8, steps=2, data=sys.argv[1])
pympo.train(chi=2, device="cpu", **sizes)
flags = [f"--{name}={value}" for name, value in sizes.items()]
pympo.cli.main(["train", "--chi=2", "--out=run", *flags], standalone_mode=False)
for folder in ("tensor", "nn", "picogpt", "julia"):
    package = importlib.import_module(f"pympo.{folder}")
    for module in pkgutil.walk_packages(package.__path__, f"pympo.{folder}."):
        importlib.import_module(module.name)
others = ("pympo.hf", "pympo.tasks", "pympo.compression", "transformers", "peft", "accelerate")
assert not (loaded := [name for name in others if name in sys.modules]), loaded

import types, torch

class PreTrainedModel(torch.nn.Module):
    save_pretrained = theirs = lambda self: None

layer = pympo.MPOLinear(4, 4, chi=2)
stand_in = types.SimpleNamespace(PreTrainedModel=PreTrainedModel)
sys.modules["transformers"] = sys.modules["transformers.modeling_utils"] = stand_in
PreTrainedModel().head = layer
assert PreTrainedModel.save_pretrained is not PreTrainedModel.theirs, "a late import was missed"
"""


def test_plugins_load_only_once_their_library_is_imported(corpus_file):
    command = [sys.executable, "-c", PROGRAM, corpus_file]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=300)
    assert result.returncode == 0, result.stderr
