"""The flags that `train` and `sweep` share. Most are fields of a settings class, by name."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from pympo.cli.options import POSITIVE, modes_option
from pympo.tensor.networks.description import NETWORKS

FROM_ZERO = click.FloatRange(min=0)
RATE = click.FloatRange(0, 1e30)  # within float32
NETWORK = click.Choice(list(NETWORKS))

teacher_option = click.option(
    "--teacher",
    type=click.Path(path_type=Path),
    metavar="MODEL",
    help="Also learn from this model's predictions (distillation).",
)

tensorboard_option = click.option(
    "--tensorboard",
    is_flag=False,
    flag_value="",
    metavar="[DIR]",
    callback=lambda _context, _option, folder: True if folder == "" else folder,
    help="Write each step's metrics and the bonds' entropies for TensorBoard. "
    "Default DIR: tensorboard/ in the folder of the checkpoints.",
)

compile_option = click.option(
    "--compile",
    is_flag=True,
    help="A slower start for faster steps: a CUDA graph on one GPU, and torch.compile elsewhere.",
)

_OPTIONS = (
    click.option("--steps", type=POSITIVE, help="Steps in all; the schedule is rescaled to them."),
    click.option("--batch-size", type=POSITIVE, help="Windows in a step, over all devices."),
    click.option("--micro-batch", type=POSITIVE, help="Windows in one pass; gradients accumulate."),
    click.option("--optimiser", "--optimizer", type=click.Choice(["muon", "adamw"])),
    click.option("--final-lr", "final_learning_rate", type=RATE, help="That of the last step."),
    click.option("--warmup", type=click.IntRange(min=0), help="Steps of warm-up."),
    click.option("--clip", type=FROM_ZERO, help="The largest gradient norm; 0 for no clipping."),
    click.option(
        "--bfloat16/--no-bfloat16", default=None, help="Use it where the device has it natively."
    ),
    click.option("--eval-every", type=POSITIVE, help="Steps between validations."),
    click.option("--save-every", type=POSITIVE, help="Steps between saves."),
    click.option("--width", type=POSITIVE, help="Of the residual stream. Default: 128."),
    click.option("--heads", type=POSITIVE, help="Attention heads. Default: 4."),
    click.option("--layers", type=POSITIVE, help="Transformer blocks. Default: 4."),
    click.option("--context", type=POSITIVE, help="Characters in a window. Default: 256."),
    click.option("--mlp-width", type=POSITIVE, help="Default: 4 times the width."),
    click.option(
        "--target",
        "targets",
        metavar="PATTERN",
        multiple=True,
        help="Make MPOs only of the layers that match, such as 'mlp.*'. May be repeated.",
    ),
    modes_option,
)


def training_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def stated(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the user gave."""
    return {name: value for name, value in flags.items() if value not in (None, ())}
