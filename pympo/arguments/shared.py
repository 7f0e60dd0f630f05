"""The groups of arguments that several verbs take."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from pympo import limits
from pympo.arguments.base import ANY, REQUIRED, SWITCH, TEXT, Arguments, Rule, argument, number
from pympo.system.progress import Progress

if TYPE_CHECKING:
    import torch

Model = Any
"""A live model, or anything that `pympo.load` opens."""
SITES = number(int, 2, 8)


def model_argument(help: str = "A live model, or anything that `pympo.load` opens.") -> Any:
    """On the command line it is MODEL, and not a flag."""
    return argument(help, ANY, REQUIRED, has_flag=False)


def _checked_modes(modes: Any) -> tuple[str, ...] | None:
    from pympo.nn.modes import checked_modes

    return checked_modes(modes) or None


@dataclass(frozen=True, kw_only=True)
class Layouts(Arguments):
    modes: Any = argument(
        "The out modes and the in modes of the layers that match a pattern, such as "
        "'mlp.up=8,8,8:4,4,8'. There may be several, or in Python a dict such as "
        '{"mlp.up": ((8, 8, 8), (4, 4, 8))}.',
        Rule(
            "a dict, a string or a list of strings",
            lambda x: isinstance(x, Mapping | Sequence),
            _checked_modes,
        ),
        stored=True,
        metavar="PATTERN=OUT:IN",
        multiple=True,
    )
    sites: int | None = argument(
        "The number of cores, with balanced modes, of every MPO that `modes` does not name.",
        SITES,
        stored=True,
    )


def data_argument(help: str) -> Any:
    files = (
        "It is a text, CSV or JSON file (also .gz), a folder, a pattern, - for standard input, "
        "'shakespeare' or 'python-docs', or several of those."
    )
    return argument(f"{help} {files}", metavar="PATH", multiple=True)


@dataclass(frozen=True, kw_only=True)
class Reading(Arguments):
    encoding: str | None = argument("The encoding of the files. Default: UTF-8.", TEXT)
    raw: bool = argument("Keep line ends and accents as they are in the files.", SWITCH, False)
    text_field: str | None = argument(
        "The column or JSON field that holds the text, or a pair such as query,passage. "
        "Default: it is found by its usual names.",
        TEXT,
        multiple=True,
        callback=lambda _context, _option, names: ",".join(names) or None,
    )

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords of `find_corpus` and `Task.read_data`."""
        return {each.name: getattr(self, each.name) for each in fields(Reading)}


@dataclass(frozen=True, kw_only=True)
class ReadingForAnyModel(Reading):
    label_field: str | None = argument(
        "The column or JSON field that holds a classifier's labels. "
        "Default: it is found by its usual names.",
        TEXT,
    )
    tokenizer: Any = argument(
        "For a live Hugging Face model that was not loaded with one.", has_flag=False
    )

    @property
    def reading(self) -> dict[str, Any]:
        return super().reading | {"label_field": self.label_field}


def progress_argument() -> Any:
    return argument(
        "Whether to show progress, or a function like tqdm that wraps each long loop. By default "
        "it shows on a terminal and in a notebook.",
        Rule("True, False or a function", lambda x: isinstance(x, bool) or callable(x)),
        has_flag=False,
    )


@dataclass(frozen=True, kw_only=True)
class Running(Arguments):
    device: str | torch.device = argument(
        "Where a named or new model runs: cpu, cuda, cuda:N, mps, or the default auto, which "
        "takes CUDA if there is one. A live model stays where it is.",
        replace(
            TEXT,
            wanted="a device or its name",
            allows=lambda x: isinstance(x, str) or type(x).__name__ == "device",
        ),
        "auto",
    )
    threads: int | None = argument(
        "The number of CPU threads. Default: OMP_NUM_THREADS, or one for each core.",
        number(int, 1, limits.THREADS),
    )
    progress: Progress = progress_argument()


@dataclass(frozen=True, kw_only=True)
class Watching(Arguments):
    callback: Callable[[dict[str, float]], object] | None = argument(
        "It is called for each step with a dict of numbers: `step`, `train_loss`, `learning_rate` "
        "and `gradient_norm`, and in a run also `tokens` and the validation scores. Under "
        "torchrun, only the first process calls it.",
        Rule("a function of a dict", callable),
        has_flag=False,
    )
    tensorboard: bool | str | PathLike[str] | None = argument(
        "A folder in which to write each step's metrics and the bonds' entropies for TensorBoard. "
        "True, or the flag alone, means tensorboard/ beside the checkpoint.",
        is_flag=False,
        flag_value="",
        metavar="[DIR]",
        callback=lambda _context, _option, folder: True if folder == "" else folder,
    )
