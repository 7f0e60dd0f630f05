"""The search among networks across blocks, and the model of at most 100,000 parameters.

    python scripts/networks.py search   # the candidates, at a quarter of the scale
    python scripts/networks.py final    # shakespeare-tiny

The same call again resumes, and two calls at once share the runs. The search never sees the
validation text.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
from stages import QUARTER_TASK, run_stage, train_each

from pympo import Network

_ROW_GAINS = Network({"matrix": "row column", "left": "block row"}, stack="block", gains="left")
_FAST_GAINS = Network(
    _ROW_GAINS.nodes | {"right": "block column"},
    stack="block",
    gains="left right",
    rates={"left": 3, "right": 3},
)
_BONDED_GAINS = replace(
    _FAST_GAINS,
    nodes={"matrix": "row column", "left": "block g row", "right": "block g column"},
    bonds={"g": 3},
    rates={},
)
SEARCH_OPTIONS = QUARTER_TASK | {"budget": 41_278, "weight_decay": 0.48}  # the size of χ = 8
SEARCH: dict[str, dict[str, Any]] = {
    "shared": {"network": "shared"},
    "shared-faster": {"network": "shared", "lr": 0.012},
    "shared-less-decay": {"network": "shared", "weight_decay": 0.2},
    "shared-mid-decay": {"network": "shared", "weight_decay": 0.8},
    "shared-more-decay": {"network": "shared", "weight_decay": 1.2},
    "shared-narrow-mlp": {"network": "shared", "width": 56},
    "shared-more-heads": {"network": "shared", "heads": 4},
    "shared-deeper": {"network": "shared", "lr": 0.012, "layers": 6},
    "row-gains": {"network": _ROW_GAINS, "lr": 0.012},
    "fast-gains": {"network": _FAST_GAINS, "lr": 0.012},
    "bonded-gains": {"network": _BONDED_GAINS, "lr": 0.012},
    "repeated": {"network": "repeated"},
    "repeated-faster": {"network": "repeated", "lr": 0.012},
    "repeated-more-decay": {"network": "repeated", "weight_decay": 1.2},
    "chain": {"network": "chain"},
    "tree": {"network": "tree"},
}
TINY = {"network": "shared", "budget": 100_000, "teacher": "shakespeare-best"}
TINY |= {"lr": 0.009, "weight_decay": 0.05}


@click.command(help="Train the candidate networks, or the model that ships.")
@click.argument("stage", type=click.Choice(["search", "final"]))
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path("runs", "networks"),
    show_default=True,
)
def main(stage: str, out: Path) -> None:
    searched = {name: SEARCH_OPTIONS | own for name, own in SEARCH.items()}
    candidates = searched if stage == "search" else {"tiny": TINY}
    run_stage(stage, out, partial(train_each, candidates, candidates.__getitem__))


if __name__ == "__main__":
    main()
