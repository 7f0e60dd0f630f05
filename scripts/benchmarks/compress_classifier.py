"""DistilBERT's SST-2 classifier at a half, a quarter and an eighth of its size, beside torchao."""

from pathlib import Path
from typing import Any

from torch import nn

import pympo
from benchmarks.pretrained import Workshop, after, comparison
from benchmarks.report import table
from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import shrink
from pympo.tasks import open_task, streams
from pympo.workflows.heal import DEFAULT_STEPS

SHARES = {"half": 1 / 2, "quarter": 1 / 4, "eighth": 1 / 8}


def measure(shop: Workshop, source: str, train: Path, development: Path) -> Any:
    tokenizer = open_task(source).tokenizer

    def score(model: nn.Module) -> dict[str, float]:
        opened = open_task(model, tokenizer=tokenizer)
        return {"accuracy": opened.score(opened.read_data(development), "all").accuracy}

    rows = [{"model": "Original"} | shop.rival("sst2", source, score)]
    rows += [{"model": f"torchao int{n}"} | shop.rival("sst2", source, score, n) for n in (8, 4)]
    for word, share in SHARES.items():
        name = f"sst2-{word}"
        cost = shop.made(name, _compress, source, train, share, True)
        cost = after(cost, shop.made(f"{name}-healed", _heal, shop.folder / name, source, train))
        unhealed = dict.fromkeys(["unhealed", "no_mpos"], shop.scored(name, score))
        if unhealed["unhealed"]["kinds"].get("mpo"):  # or else leaving them out changes nothing
            shop.made(f"{name}-no-mpos", _compress, source, train, share, False)
            unhealed["no_mpos"] = shop.scored(f"{name}-no-mpos", score)
        rows += [
            {"model": f"pympo, {word}"} | cost | shop.scored(f"{name}-healed", score) | unhealed,
            {"model": f"pympo, {word}, 8 bits"} | shop.scored(f"{name}-healed", score, bits=8),
        ]
    return {"rows": rows}


def _compress(source: str, train: Path, share: float, mpos: bool) -> nn.Module:
    model = open_task(source)
    batches = model.batches(model.read_data(train), model.default_calibration_tokens)
    return shrink(model.network, CompressionConfig(budget=share, mpos=mpos), batches)


def _heal(student: Path, source: str, train: Path) -> nn.Module:
    model = open_task(source)
    batches = model.batches(model.read_data(train), DEFAULT_STEPS * streams.TOKENS_PER_STEP)
    return pympo.heal(student, model.network, streams.in_steps(batches))


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    rows = sorted(results["rows"], key=lambda row: -row["bytes"])
    factorised = (
        [
            row["model"],
            row["unhealed"]["kinds"].get("mpo", 0),
            *(f"{row[key]['accuracy']:.1%}" for key in ("unhealed", "no_mpos")),
        ]
        for row in rows
        if "unhealed" in row
    )
    return {
        "compress-classifier": comparison(rows, {"Accuracy": lambda row: f"{row['accuracy']:.1%}"}),
        "compress-classifier-mpos": table(
            ["Before healing", "True MPOs chosen", "Accuracy", "With none offered"], factorised
        ),
    }
