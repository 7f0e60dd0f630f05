"""Importing and calling the library leaves the caller's process as it was."""

import subprocess
import sys

# In a process of its own, where no other test has imported the library or changed a setting.
PROGRAM = """
import ctypes, logging, os, random, signal, sys, threading, warnings
import numpy, torch
import rich.style  # it draws one number from `random` as it loads
import torch._dynamo  # every optimiser imports it, and it has settings of its own

class Watched(ctypes.CDLL):
    def __getattr__(self, name):
        assert name != "mallopt", "the allocator was retuned"
        return super().__getattr__(name)

def settings():
    return {
        "threads": (torch.get_num_threads(), threading.active_count()),
        "products": (torch.get_float32_matmul_precision(), torch.backends.mkldnn.enabled),
        "oneDNN": torch.backends.mkldnn.matmul.fp32_precision,
        "subnormals": bool((torch.full((100_000,), 1e-37) / 1e3).all()),
        "modes": (torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")),
        "defaults": (torch.get_default_dtype(), torch.get_default_device()),
        "kernels": torch.backends.mha.get_fastpath_enabled(),
        "determinism": torch.are_deterministic_algorithms_enabled(),
        "generators": (torch.get_rng_state().tolist(), random.getstate()),
        "numpy": (repr(numpy.random.get_state()), numpy.geterr()),
        "signals": [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        "logging": (logging.root.level, list(logging.root.handlers), list(warnings.filters)),
        "streams": (sys.stdout, sys.stderr, sys.excepthook),
        "environment": (dict(os.environ), os.getcwd()),
    }

def check(after):
    changed = [name for name, value in settings().items() if value != before[name]]
    assert not changed, f"{after} changed {changed}"

ctypes.CDLL = Watched
torch.set_num_threads(2)
before = settings()
from pympo import *
check("importing")
sizes = dict(width=16, heads=2, layers=1, context=8, batch_size=4)
model = train(dense=True, data=sys.argv[1], steps=2, device="cpu", threads=1, **sizes).model
check("train")
evaluate(model, sys.argv[1])
check("evaluate")
batches = [torch.arange(16).view(2, 8)]
compress(model, chi=2)
small = compress(model, budget=0.6, calibration=batches)
check("compress")
heal(small, model, batches, steps=2, checkpoint="healing.safetensors")
check("heal")
"""


def test_the_library_changes_no_setting(corpus_file):
    command = [sys.executable, "-c", PROGRAM, corpus_file]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=300)
    assert result.returncode == 0, result.stderr
