"""The exported tokenizer: the model's own files, set to cut texts where the model does.

Programs without transformers read tokenizer.json alone, and so obey its settings for truncation and
padding. transformers overrules those on every call, so in published files they are often stale.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pympo.errors import InputError
from pympo.hf.huggingface import read_tokenizer
from pympo.store.records import reading

_PIPELINE, _CONFIG = "tokenizer.json", "tokenizer_config.json"
_SETTINGS = "special_tokens_map", "chat_template", "padding_side", "truncation_side"


def is_stored_in(folder: Path | None, tokenizer: Any) -> bool:
    """Whether the folder's files give this tokenizer, so that they can be copied.

    Saved again, they would be larger, and older versions of transformers might not open them.
    """

    def identity(each: Any) -> object:
        pipeline = json.loads(each.backend_tokenizer.to_str()) | {"truncation": 0, "padding": 0}
        return pipeline, each.model_input_names, [getattr(each, name) for name in _SETTINGS]

    if folder is not None and hasattr(tokenizer, "backend_tokenizer"):
        with suppress(InputError, AttributeError):  # it has none, or one of another kind
            return identity(read_tokenizer(folder)) == identity(tokenizer)
    return False


def fit_to_model(folder: Path, tokenizer: Any, max_length: int | None, lower_case: bool) -> None:
    """Edit the files of `tokenizer` in a folder. With a `max_length` of None, nothing is cut."""
    if max_length and (folder / _CONFIG).is_file():
        config = _read(folder / _CONFIG)
        config["model_max_length"] = max_length
        config.pop("max_length", None)  # a stale copy of tokenizer.json's, which fastembed obeys
        _write(folder / _CONFIG, config)
    if (file := folder / _PIPELINE).is_file():
        pipeline = _read(file)
    elif hasattr(tokenizer, "backend_tokenizer"):  # converted from a vocab.txt or the like
        pipeline = json.loads(tokenizer.backend_tokenizer.to_str())
    else:
        return
    pipeline["truncation"] = max_length and {
        "direction": getattr(tokenizer, "truncation_side", "right").title(),
        "max_length": max_length,
        "strategy": "LongestFirst",
        "stride": 0,
    }
    if pipeline.get("padding"):
        pipeline["padding"]["strategy"] = "BatchLongest"
    if lower_case:
        steps = filter(None, [{"type": "Lowercase"}, pipeline.get("normalizer")])
        pipeline["normalizer"] = {"type": "Sequence", "normalizers": list(steps)}
    _write(file, pipeline)


def _read(file: Path) -> dict[str, Any]:
    with reading(Path(file.name)):  # a copy of the model's own
        return dict(json.loads(file.read_bytes()))


def _write(file: Path, content: object) -> None:
    file.write_text(json.dumps(content, ensure_ascii=False, separators=(",", ":")), "utf-8")
