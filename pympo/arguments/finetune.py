"""The arguments of `finetune`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import click

from pympo.arguments.base import PATH, PATTERNS, POSITIVE, RATE, SEED, SWITCH, YES_OR_NO, argument
from pympo.arguments.shared import (
    Layouts,
    Model,
    ReadingForAnyModel,
    Running,
    Watching,
    data_argument,
    model_argument,
)
from pympo.errors import InputError, option
from pympo.tensor.networks.description import ADAPTERS, Network


@dataclass(frozen=True)
class FinetuneArguments(Layouts, ReadingForAnyModel, Watching, Running):
    model: Model = model_argument(
        "A live model, which is left as it is, or anything that `pympo.load` opens."
    )
    data: Any = data_argument(
        "Text, records such as chats, or one file of labelled texts. A tenth is held out, and "
        "scores the model before and after."
    )
    adapter: str | Network | None = argument(
        "mpo, the default, is an MPO on each layer. shared is one tensor train for all blocks, and "
        "also exports as a LoRA. In Python it may be a Network.",
        type=click.Choice(list(ADAPTERS)),
    )
    chi: int | None = argument("The bonds. Default: 2 for mpo, and 8 for shared.", POSITIVE)
    targets: str | Sequence[str] | None = argument(
        "Only the layers that match one of these patterns, such as 'mlp.*'. "
        "Default: the linear layers of the blocks.",
        PATTERNS,
    )
    _: KW_ONLY
    steps: int = argument("The number of updates. Default: 200.", POSITIVE, 200, stored=True)
    lr: float = argument(
        "The peak learning rate. Default: 0.01. A new head learns at no more than 0.001.",
        RATE,
        0.01,
        stored=True,
    )
    batch_size: int | None = argument(
        "The sequences in a step, over all devices. "
        "Default: 4 windows of a text, 8 records, or 32 labelled rows.",
        POSITIVE,
    )
    context: int | None = argument(
        "The most tokens in a sequence. Default: 256 in a window, 1,024 in a record, and all of a "
        "labelled row that the model can take.",
        POSITIVE,
    )
    seed: int = argument(
        "It fixes the adapter's start and the batches. Default: 0.", SEED, 0, stored=True
    )
    bfloat16: bool = argument(
        "Whether to run under autocast, on a device that has bfloat16 natively. Default: yes.",
        YES_OR_NO,
        True,
        stored=True,
    )
    out: Any = argument(
        "The adapter's folder, or its file for a PicoGPT. It is checked and locked before the work "
        "begins. Until the end there is a checkpoint beside it, in OUT-finetuning.",
        PATH,
    )
    overwrite: bool = argument(
        "Replace what is at `out`, and an earlier checkpoint.", SWITCH, False
    )
    resume: bool = argument("Continue the same call where it was interrupted.", SWITCH, False)

    def check(self) -> None:
        if self.out is None and self.resume:
            raise InputError(
                f"{option('resume')} goes on from OUT-finetuning; add {option('out')}."
            )
