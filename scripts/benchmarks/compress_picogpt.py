"""Compressing the dense model of the default recipe. It is trained into runs/dense if need be."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch import nn

import pympo
from benchmarks.compressing import COMMON_HEADER, common_cells, trial, uniform
from benchmarks.report import table
from pympo.mpo.layout import size_at
from pympo.text.corpus import read_corpus
from pympo.text.scoring import evaluate
from pympo.text.windows import split, spread_batches

DENSE = "runs/dense"


def measure() -> dict[str, Any]:
    _pympo("train", "--dense", "--data", "shakespeare", "--resume", "--out", DENSE)
    dense = pympo.load(DENSE)
    train, validation = split(read_corpus("shakespeare").tokens(dense.alphabet))
    batches = spread_batches(train, 256, tokens=32_768, at_once=2_048)
    run = partial(trial, score=lambda model: evaluate(model, validation, 256))

    rows = [
        run("Original", lambda: dense),
        run("TT-SVD, χ = 32", lambda: pympo.compress(dense, chi=32, method="svd")),
        run("ALS, χ = 32", lambda: pympo.compress(dense, chi=32, calibration=batches)),
        run(
            "Uniform whitened SVD",
            lambda: uniform(dense, lambda t: size_at([t.layout], 32), batches),
        ),
    ]
    size = rows[2]["parameters"]
    rows += [
        run("Budget", lambda: pympo.compress(dense, budget=size, calibration=batches)),
        run("Budget of 191,872, healed", _healed),
    ]
    return {"rows": rows}


def _healed() -> nn.Module:
    with TemporaryDirectory() as folder:
        out = str(Path(folder, "healed.safetensors"))
        _pympo("compress", DENSE, "--budget", "191872", "--heal-steps", "2000", "--out", out)
        return pympo.load(out)


def _pympo(*arguments: str) -> None:
    if subprocess.run([sys.executable, "-m", "pympo", *arguments, "--device", "cpu"]).returncode:
        raise pympo.PympoError(f"pympo {arguments[0]} failed; its message is above.")


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    original = results["rows"][0]["accuracy"]
    rows = (
        [
            *common_cells(r),
            f"{r['loss']:.3f}",
            f"{r['accuracy']:.1%}",
            f"{r['accuracy'] / original:.1%}",
        ]
        for r in results["rows"]
    )
    header = [*COMMON_HEADER, "Loss", "Accuracy", "Of the original's"]
    return {"compress-picogpt": table(header, rows)}
