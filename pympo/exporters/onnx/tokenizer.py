"""The exported tokenizer: the model's own files, set to cut texts where the model does.

Programs without transformers read tokenizer.json alone, and so obey its settings for truncation and
padding. transformers overrules those on every call, so in published files they are often stale.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pympo.errors import InputError
from pympo.hf.folder_files import CONFIG, SIZE
from pympo.hf.huggingface import read_tokenizer
from pympo.hf.tokenizer_files import (
    PIPELINE,
    TOKENIZER_CONFIG,
    compact_tokenizer,
    read_json,
    read_pipeline,
    write_json,
)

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
    """Edit the files of `tokenizer` in a folder. With a `max_length` of None, nothing is cut.

    If the folder's config.json records a size, they are made compact, as that size assumed.
    """
    if (folder / CONFIG).is_file() and SIZE in read_json(folder / CONFIG):
        compact_tokenizer(folder, tokenizer)
    if (folder / TOKENIZER_CONFIG).is_file():
        config = read_json(folder / TOKENIZER_CONFIG)
        if max_length:
            config["model_max_length"] = max_length
            config.pop("max_length", None)  # a stale copy of tokenizer.json's, for fastembed
        if padding := getattr(tokenizer, "pad_token", None):  # which only its class may know
            config.setdefault("pad_token", padding)
        write_json(folder / TOKENIZER_CONFIG, _in_older_names(config))
    if not ((folder / PIPELINE).is_file() or hasattr(tokenizer, "backend_tokenizer")):
        return
    pipeline = read_pipeline(folder, tokenizer)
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
    write_json(folder / PIPELINE, pipeline)


def _in_older_names(config: dict[str, Any]) -> dict[str, Any]:
    """Optimum needs transformers 4, whose names version 5 reads too."""
    if config.get("tokenizer_class") == "TokenizersBackend":
        config["tokenizer_class"] = "PreTrainedTokenizerFast"
    if isinstance(config.get("extra_special_tokens"), list):
        config["additional_special_tokens"] = config.pop("extra_special_tokens")
    return config
