"""The arguments of `compress`, and of `heal`, which is also one of its stages."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

from pympo.arguments.base import (
    PATH,
    PATTERNS,
    POSITIVE,
    RATE,
    SWITCH,
    YES_OR_NO,
    Arguments,
    Rule,
    argument,
    number,
    one_of,
)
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

# The compression checks their ranges. A budget keeps its type, since 1 is a count and 1.0 is all.
_NUMBER = Rule("a number", lambda x: isinstance(x, Real), flag={"type": float, "metavar": "X"})
_BITS = Rule("4 or 8", lambda x: isinstance(x, Integral), int, {"type": int, "metavar": "4|8"})


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    names = ",".join(PATTERNS.plain(given)).lower().split(",")
    return tuple(dict.fromkeys(map(str.strip, names)))


_SCRIPTS = Rule(
    "a name or a list of them", PATTERNS.allows, _names, PATTERNS.flag | {"metavar": "NAMES"}
)


@dataclass(frozen=True, kw_only=True)
class _Distilling(Arguments):
    logits: bool | None = argument(
        "Whether the model's output is logits. By default it is only if it is named so.",
        YES_OR_NO,
        has_flag=False,
        stored=True,
    )
    lr: float | None = argument(
        "The peak learning rate of healing. Default: it suits the model's size, scale and damage.",
        RATE,
        stored=True,
    )
    bfloat16: bool | None = argument(
        "Whether to heal under autocast, on a device that has bfloat16 natively. "
        "Default: only a PicoGPT on a corpus does.",
        YES_OR_NO,
        stored=True,
    )


@dataclass(frozen=True)
class HealArguments(_Distilling, ReadingForAnyModel, Watching, Running):
    student: Model = model_argument("Any module, or anything that `pympo.load` opens.")
    teacher: Model = model_argument("The same, on the same device. It computes in its own dtype.")
    batches: Iterable[Any] | None = argument(
        "Inputs as `compress` takes them, one for each step and repeated if need be. About a tenth "
        "is held out. Without them or `data`, a language model samples its own text."
    )
    steps: int = argument("The number of updates.", POSITIVE, 64, stored=True)
    budget: float | None = argument(
        "The most parameters to end with, or a fraction of the teacher's. The bonds are pruned to "
        "it on the way.",
        _NUMBER,
    )
    _: KW_ONLY
    data: Any = data_argument(
        "Instead of batches, the text that `compress` takes. A PicoGPT then learns from the text "
        "as well as from its teacher, by the recipe of `pympo.train`."
    )
    loss: Callable[[Any, Any], Any] | None = argument(
        "It maps the student's output and the teacher's to a scalar. The default is the KL "
        "divergence for logits, and the squared error for any other output.",
        Rule("a function of two outputs", callable),
    )
    checkpoint: Any = argument(
        "A file to save to, now and then and on Ctrl-C. The same call resumes from it, and any "
        "other call is refused.",
        PATH,
    )

    @property
    def has_data(self) -> bool:
        return self.data is not None or any(self.reading.values())

    def check(self) -> None:
        if self.has_data and self.batches is not None:
            raise InputError("Give either batches or data, and not both.")


@dataclass(frozen=True)
class CompressArguments(Layouts, ReadingForAnyModel, _Distilling, Watching, Running):
    """`CompressionConfig` checks the values of the goal."""

    model: Model = model_argument(
        "Any module, or anything that `pympo.load` opens. An adapter is merged first."
    )
    chi: int | None = argument("The largest bond of every linear layer.", POSITIVE, stored=True)
    tol: float | None = argument(
        "The relative error of TT-SVD that sets each layer's bonds.",
        _NUMBER,
        stored=True,
    )
    budget: float | None = argument(
        "The most parameters of the whole model, or a fraction of them such as 0.5. Each weight, "
        "embeddings too, becomes an MPO, low rank or dense, whichever raises the loss least. "
        "A layer that `modes` or `sites` names becomes such an MPO, or stays as it is.",
        _NUMBER,
        stored=True,
    )
    calibration: Iterable[Any] | None = argument(
        "Batches of typical inputs: tensors, tuples of arguments or dicts of keywords. With them "
        "or `data` the layers' outputs are fitted, and otherwise their weights. Batches of tokens "
        "are joined by rows of the model's full length, and by general text if it has a tokenizer.",
        has_flag=False,
    )
    targets: str | Sequence[str] | None = argument(
        "Only the layers that match one of these patterns, such as 'mlp.*'. The others stay exact.",
        PATTERNS,
    )
    _: KW_ONLY
    size: str | int | None = argument(
        "The most bytes of the result and of its ONNX folder, such as 30MB, with the tokenizer and "
        "the settings. For a PicoGPT it bounds the model file and the MPO file. Rank and precision "
        "are chosen together for each weight. A model that already fits stays as it is.",
        metavar="BYTES",
    )
    bits: int | None = argument(
        "4 or 8. It rounds every weight, with the factors or cores that `budget`, `chi` or `tol` "
        "make. With `size` it fixes the precision.",
        _BITS,
    )
    scripts: str | Sequence[str] | None = argument(
        "Keep only the tokens of these Unicode scripts, such as latin,cyrillic, in an encoder's "
        "table and tokenizer. Ids change, so use the tokenizer that is saved with the result.",
        _SCRIPTS,
    )
    method: str | None = argument(
        "svd is the paper's TT-SVD, and als goes on to fit the cores. Default: svd with `chi` or "
        "`tol` alone, and als with data, a `size` or `bits`.",
        one_of("svd", "als"),
        stored=True,
    )
    data: Any = data_argument(
        "Its training split calibrates and heals, and some of the rest scores each stage. "
        "Default: 'auto', the model's own corpus or else text that it samples."
    )
    calibration_tokens: int | None = argument(
        "How much of `data` calibrates. Default: 32,768 for a PicoGPT, and otherwise 16,384. "
        "30 seconds of speech count as 256.",
        POSITIVE,
        stored=True,
    )
    heal: bool = argument(
        "Then distil from the original: 2,000 steps for a PicoGPT with data, and otherwise 64. "
        "A budget is healed before it is rounded; otherwise the rounded model's floats heal.",
        SWITCH,
        False,
    )
    heal_steps: int = argument("Heal for so many steps.", number(int, 0), 0)
    out: Any = argument(
        "The model file to write, or a folder for a Hugging Face model. It is checked and locked "
        "before the work begins. Healing keeps its checkpoint beside it, in OUT-healing.",
        PATH,
    )
    overwrite: bool = argument("Replace what is at `out`, and an earlier healing.", SWITCH, False)
    resume: bool = argument("Continue the same call's interrupted healing.", SWITCH, False)
    dry_run: bool = argument(
        "Only calibrate, and estimate the quality at several sizes.", SWITCH, False
    )
    inplace: bool = argument(
        "Change `model` itself. If compression fails or is interrupted, it stays as it was.",
        SWITCH,
        False,
        has_flag=False,
    )

    def __post_init__(self) -> None:
        calibrates = any(x is not None for x in (self.calibration, self.data, self.size, self.bits))
        if self.method is None:
            object.__setattr__(
                self, "method", "svd" if self.is_uniform and not calibrates else "als"
            )
        super().__post_init__()

    @property
    def is_uniform(self) -> bool:
        return (self.chi, self.tol) != (None, None)

    @property
    def heals(self) -> bool:
        return self.heal or self.heal_steps > 0

    def check(self) -> None:
        shapes = self.chi, self.tol, self.budget, self.modes, self.sites
        if self.dry_run and (shapes != (None,) * 5 or self.method != "als" or self.heals):
            raise InputError(
                f"{option('dry_run', True)} estimates what each {option('size')} gives before "
                "healing; leave out any budget, bond, tolerance, modes, sites, method and healing."
            )
        for_healing = {"lr": self.lr is not None} | {
            name: getattr(self, name) for name in ("bfloat16", "resume", "callback", "tensorboard")
        }
        for name, is_given in for_healing.items():
            if is_given and not self.heals:
                raise InputError(f"{option(name)} concerns healing; add {option('heal', True)}.")
        if self.scripts and (self.inplace or self.calibration is not None):
            raise InputError(
                "With scripts the ids change, so the result is a copy and is calibrated on text; "
                "leave inplace and calibration out, and give data."
            )
        if self.heals and self.inplace:
            raise InputError("Healing needs the original as its teacher; leave inplace out.")
        if self.method == "svd" and self.calibration is not None and not self.heals:
            raise InputError('TT-SVD uses no calibration data; leave it out, or use method="als".')
        if self.out is None and self.resume:
            raise InputError(f"{option('resume')} goes on from OUT-healing; add {option('out')}.")
