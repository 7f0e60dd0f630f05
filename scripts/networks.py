"""The search among networks across blocks, and the model of at most 100,000 parameters.

    python scripts/networks.py search   # the candidates, at a quarter of the scale
    python scripts/networks.py final    # two models with a teacher; one is shakespeare-tiny

The same call again resumes, and two calls at once share the runs. The search never sees the
validation text.
"""

from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from stages import QUARTER_TASK, run_stage, stage_command, train_each

from pympo import GPTConfig, Network
from pympo.study.grid import narrow_config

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
_BUDGET = 41_278  # the size of χ = 8
_CHARACTERS = 62  # in the quarter's alphabet
SEARCH_OPTIONS = QUARTER_TASK | {"weight_decay": 0.48}
CONTESTANTS = "shared", "repeated", "narrow"
SETTINGS: dict[str, dict[str, Any]] = {
    "": {},
    "-faster": {"lr": 0.012},
    "-less-decay": {"weight_decay": 0.2},
    "-mid-decay": {"weight_decay": 0.8},
    "-more-decay": {"weight_decay": 1.2},
    "-narrow-mlp": {"width": 56},
    "-more-heads": {"heads": 4},
    "-most-heads": {"heads": 8},
    "-shallower": {"lr": 0.012, "layers": 3},
    "-deeper": {"lr": 0.012, "layers": 6},
}
"""Every contestant gets each of them."""
OTHERS: dict[str, dict[str, Any]] = {
    "row-gains": {"network": _ROW_GAINS, "lr": 0.012},
    "fast-gains": {"network": _FAST_GAINS, "lr": 0.012},
    "bonded-gains": {"network": _BONDED_GAINS, "lr": 0.012},
    "chain": {"network": "chain"},
    "tree": {"network": "tree"},
}
_TAUGHT = {"budget": 100_000, "teacher": "shakespeare-best"}
FINAL: dict[str, dict[str, Any]] = {
    "shared": {"network": "shared", **_TAUGHT, "lr": 0.009, "weight_decay": 0.05},
    "pruned": {"start_from": "shakespeare-best", **_TAUGHT, "weight_decay": 0.025},
}
"""The second ships as shakespeare-tiny."""


def candidates() -> dict[str, dict[str, Any]]:
    networks = OTHERS | {
        name + suffix: {"network": name} | setting
        for name, (suffix, setting) in product(("shared", "repeated"), SETTINGS.items())
    }
    sized = {name: own | {"budget": _BUDGET} for name, own in networks.items()}
    sized |= {f"narrow{suffix}": _narrow(setting) for suffix, setting in SETTINGS.items()}
    return {name: SEARCH_OPTIONS | own for name, own in sized.items()}


def _narrow(setting: dict[str, Any]) -> dict[str, Any]:
    """A sweep's baseline. For a stated width, its MLP is about as narrow as the networks' is."""
    stated = QUARTER_TASK | setting
    shape = {key: stated[key] for key in ("heads", "layers", "context") if key in stated}
    full = GPTConfig(_CHARACTERS, width=64, mlp_width=160 if "width" in setting else 256, **shape)
    config = narrow_config(full, _BUDGET)
    return setting | {"dense": True, "width": config.width, "mlp_width": config.mlp_width}


@stage_command("networks", "Train the candidate networks, or the small models with a teacher.")
def main(stage: str, out: Path) -> None:
    runs = candidates() if stage == "search" else FINAL
    run_stage(stage, out, partial(train_each, runs, runs.__getitem__))


if __name__ == "__main__":
    main()
