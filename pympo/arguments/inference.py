"""The arguments of `evaluate` and `generate`, which only run a model."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pympo.arguments.base import FROM_ZERO, PATH, SEED, SWITCH, TEXT, Rule, argument, number, one_of
from pympo.arguments.shared import Model, ReadingForAnyModel, Running, data_argument, model_argument
from pympo.errors import InputError, option


def _language_argument() -> Any:
    return argument(
        "The language of the speech, such as en or german. Default: Whisper detects it.", TEXT
    )


@dataclass(frozen=True)
class EvaluateArguments(ReadingForAnyModel, Running):
    model: Model = model_argument(
        "A live model, anything that `pympo.load` opens, or an ONNX folder from `pympo.export`. A "
        "live one is scored where it is, without dropout, and is left as it was."
    )
    data: Any = data_argument(
        "An embedder takes one text a line, a classifier a table, a translator sources with or "
        "without targets, and a speech model clips. Default: the model's corpus."
    )
    split: str | None = argument(
        "val is the tenth that pympo never trains or calibrates on, train is the rest, and all is "
        "both. Default: all for a classifier, a translator and a speech model, and otherwise val.",
        one_of("val", "train", "all"),
    )
    _: KW_ONLY
    original: Model = argument(
        "The model to compare with, on a fixed sample of at most 65,536 tokens. Default, where "
        "there are no labels: the one that compress recorded, if it still has the same weights.",
        metavar="MODEL",
    )
    language: str | None = _language_argument()


@dataclass(frozen=True)
class GenerateArguments(Running):
    model: Model = model_argument(
        "A language model, a translator or a speech model: a live one, or anything that "
        "`pympo.load` opens."
    )
    prompt: str | None = argument(
        "The text to continue or to translate, or the path of a clip to transcribe. Default: a "
        "line break for a PicoGPT, and 'The' for any other language model.",
        Rule("a string or a path", PATH.allows, os.fspath),
        metavar="TEXT",
    )
    tokens: int = argument(
        "The most tokens to add, for each 30 seconds of a clip. Default: 500.", number(int, 0), 500
    )
    _: KW_ONLY
    chat: bool = argument(
        "Give `prompt` as a user's message in the model's chat template, and only the answer back.",
        SWITCH,
        False,
    )
    language: str | None = _language_argument()
    temperature: float | None = argument(
        "Higher is more varied, and 0 is greedy. Default: 1 for a language model, and otherwise 0.",
        FROM_ZERO,
    )
    top_k: int = argument(
        "Draw from so many of the likeliest tokens. Default: 0, all.", number(int, 0), 0
    )
    seed: int | None = argument(
        "It makes the text repeatable. Default: torch's global generator.", SEED
    )
    tokenizer: Any = argument(
        "For a live Hugging Face model that was not loaded with one.", has_flag=False
    )
    stream: Callable[[str], object] | None = argument(
        "It is called with each piece of the text as soon as that is known.",
        Rule("a function of a string", callable),
        has_flag=False,
    )

    def check(self) -> None:
        if self.chat and self.prompt is None:
            raise InputError(f"{option('chat')} needs a message; add {option('prompt')}.")
