"""The arguments of `train`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import click

from pympo.arguments.base import (
    FROM_ZERO,
    PATH,
    PATTERNS,
    POSITIVE,
    RATE,
    SEED,
    SWITCH,
    YES_OR_NO,
    Rule,
    argument,
    number,
    one_of,
)
from pympo.arguments.shared import Layouts, Model, Reading, Running, Watching, data_argument
from pympo.errors import InputError, option
from pympo.tensor.networks.description import NETWORKS, Network, network_of


def _is_picogpt(model: object) -> bool:
    return any(
        kind.__name__ == "PicoGPT" for kind in type(model).__mro__
    )  # without importing torch


NETWORK = Rule(
    "a name or a Network",
    lambda x: isinstance(x, str | Network),
    network_of,
    {"type": click.Choice(list(NETWORKS))},
)
_PICOGPT = Rule(
    "a PicoGPT, a name or a path",
    lambda x: isinstance(x, str | os.PathLike) or _is_picogpt(x),
    flag={"metavar": "MODEL"},
)


@dataclass(frozen=True)
class TrainArguments(Layouts, Reading, Watching, Running):
    """Each stored argument overrides a field of `GPTConfig`, `Recipe` or `Placement`."""

    chi: int | None = argument("Make every linear layer an MPO with bonds of this size.", POSITIVE)
    _: KW_ONLY
    dense: bool = argument("Train ordinary linear layers instead.", SWITCH, False)
    architecture: str | os.PathLike[str] | None = argument(
        "Train this causal Hugging Face model from scratch, and not a PicoGPT. It is a name on the "
        "hub or a folder, of which only the config and the tokenizer are read. It gives the "
        "defaults of `width`, `heads`, `layers` and `mlp_width`.",
        replace(PATH, plain=lambda x: x, flag={"metavar": "MODEL"}),
    )
    network: Any = argument(
        "Give the layers of all blocks by this tensor network. `chi` or `budget` sizes it.", NETWORK
    )
    start_from: Model = argument("Fine-tune this model instead.", _PICOGPT)
    teacher: Model = argument("Also learn from this model's predictions (distillation).", _PICOGPT)
    budget: int | None = argument(
        "The most parameters to end with. Bonds grow and shrink on the way; a network gets the "
        "widest model that fits.",
        POSITIVE,
        stored=True,
    )
    data: Any = data_argument(
        "The text to learn. Default: the starting model's own corpus, or else Tiny Shakespeare."
    )
    out: Any = argument(
        "The run's folder. Default: one under runs/, such as runs/chi16.",
        replace(PATH, flag={"type": click.Path(file_okay=False), "metavar": "DIR"}),
    )
    resume: bool = argument("Continue the run in `out` from its last save.", SWITCH, False)
    force: bool = argument("Replace the run in `out`.", SWITCH, False)

    recipe: str | None = argument(
        "tuned, the default, or the paper's protocol. It sets the defaults from `steps` to "
        "`save_every`.",
        one_of("tuned", "paper"),
    )
    steps: int | None = argument(
        "The number of updates, to which the schedule is rescaled.", POSITIVE, stored=True
    )
    batch_size: int | None = argument(
        "The windows in a step, over all devices.", POSITIVE, stored=True
    )
    micro_batch: int | None = argument(
        "The windows in one pass. Fewer need less memory.", POSITIVE, stored=True
    )
    optimiser: str | None = argument(
        "Muon leaves all but the blocks' weights to AdamW.", one_of("muon", "adamw"), stored=True
    )
    lr: float | None = argument("The peak learning rate.", RATE, stored="learning_rate")
    final_lr: float | None = argument(
        "The rate at which the schedule ends.", RATE, stored="final_learning_rate"
    )
    warmup: int | None = argument(
        "The steps over which the rate rises to `lr`.", number(int, 0), stored=True
    )
    weight_decay: float | None = argument("The decoupled weight decay.", FROM_ZERO, stored=True)
    clip: float | None = argument(
        "The largest gradient norm, or 0 for no clipping.", FROM_ZERO, stored=True
    )
    bfloat16: bool | None = argument(
        "Whether products use bfloat16, on a device that has it natively.", YES_OR_NO, stored=True
    )
    eval_every: int | None = argument("The steps between two validations.", POSITIVE, stored=True)
    save_every: int | None = argument("The steps between two saves.", POSITIVE, stored=True)

    width: int | None = argument(
        "The size of each token's vector. Default: 128.", POSITIVE, stored=True
    )
    heads: int | None = argument(
        "The number of attention heads. Default: 4.", POSITIVE, stored=True
    )
    layers: int | None = argument("The number of blocks. Default: 4.", POSITIVE, stored=True)
    context: int | None = argument("The tokens in a window. Default: 256.", POSITIVE, stored=True)
    mlp_width: int | None = argument(
        "The hidden size of each MLP. Default: 4 times `width`.", POSITIVE, stored=True
    )

    target: str | Sequence[str] | None = argument(
        "Make MPOs only of the layers that match one of these patterns, such as 'mlp.*'.",
        PATTERNS,
        stored="targets",
    )
    low_rank: bool | None = argument(
        "Make every MPO a product of two matrices, of rank `chi`.",
        replace(SWITCH, plain=lambda x: x or None),
        stored=True,
    )
    seed: int | None = argument("It fixes the first weights and the batches. Default: 0.", SEED)
    compile: bool = argument(
        "Start slower, for faster steps: a CUDA graph on one GPU, and torch.compile elsewhere.",
        SWITCH,
        False,
    )

    @property
    def names_a_model(self) -> bool:
        return bool(self.chi or self.dense or self.network or self.budget or self.start_from)

    def stated(self, kind: type) -> dict[str, Any]:
        """The fields of `GPTConfig`, `Recipe` or `Placement` that were not left open."""
        request = self.request()
        given = ((each.name, request.get(each.name)) for each in fields(kind))
        return {name: value for name, value in given if value not in (None, ())}

    def check(self) -> None:
        chi, budget, origin, out, network = map(
            option, ("chi", "budget", "start_from", "out", "network")
        )
        dense, resume = option("dense", True), option("resume", True)
        if self.dense and (self.chi or self.budget):
            raise InputError(f"Choose one of {dense} and {chi} or {budget}.")
        if self.dense and self.network:
            raise InputError(f"Choose one of {dense} and {network}.")
        of_picogpt = {network: self.network, origin: self.start_from}
        of_picogpt[option("recipe", "paper")] = self.recipe == "paper"
        for flag in filter(of_picogpt.get, of_picogpt) if self.architecture is not None else ():
            raise InputError(f"{flag} is for a PicoGPT; leave it or {option('architecture')} out.")
        if self.architecture is not None and _is_picogpt(self.teacher):
            raise InputError(
                f"A PicoGPT can only teach a PicoGPT; name another {option('teacher')}."
            )
        if self.architecture == "":
            raise InputError(f"{option('architecture')} is empty; name a model or its folder.")
        if self.resume and self.force:
            raise InputError(f"Choose one of {resume} and {option('force', True)}.")
        if not (self.names_a_model or (self.resume and self.out)):
            models = f"{chi}, {dense}, {network}, {budget}, {origin}"
            raise InputError(f"Say what to train: {models}, or {resume} with {out}.")
