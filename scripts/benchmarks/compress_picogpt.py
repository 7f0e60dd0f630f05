"""Compressing the dense model of the default recipe. It is trained into runs/dense if need be."""

from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

import pympo
from benchmarks.compressing import COMMON_HEADER, common_cells, trial, whitened_svd
from benchmarks.report import table
from pympo.data.corpus import read_corpus
from pympo.data.scoring import evaluate
from pympo.data.windows import split, spread_batches

DENSE = "runs/dense"


def measure() -> dict[str, Any]:
    dense = pympo.train(dense=True, data="shakespeare", out=DENSE, resume=True, device="cpu").model
    train, validation = split(read_corpus("shakespeare").tokens(dense.alphabet))
    batches = spread_batches(train, 256, tokens=32_768, at_once=2_048)
    run = partial(trial, score=lambda model: evaluate(model, validation, 256))

    rows = [
        run("Original", lambda: dense),
        run("TT-SVD, χ = 32", lambda: pympo.compress(dense, chi=32, method="svd")),
        run("ALS, χ = 32", lambda: pympo.compress(dense, chi=32, calibration=batches)),
        run("Uniform whitened SVD", lambda: whitened_svd(dense, 32, batches)),
        run("Budget of 191,872, healed", _healed),
    ]
    return {"rows": rows}


def _healed() -> nn.Module:
    return pympo.compress(DENSE, budget=191_872, data="auto", heal_steps=2_000)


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
