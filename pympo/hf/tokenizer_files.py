"""A tokenizer's files: editing tokenizer.json, and writing it in as few bytes as will do."""

import json
from pathlib import Path
from typing import Any

from pympo.hf.folder_files import preprocessor_files
from pympo.store.records import reading

PIPELINE, TOKENIZER_CONFIG = "tokenizer.json", "tokenizer_config.json"
_OLDER_FORMATS = ("vocab.json", "vocab.txt", "merges.txt", "tekken.json", "*.model", "*.model.v*")
"""Of the vocabulary, which tokenizer.json holds too."""
_LOWEST_SCORE = -99_999  # with four digits, about one word in 10,000 would be cut differently
_UNKNOWN_PENALTY = 10  # Unigram scores an unknown character this much below its rarest token


def compact_tokenizer(folder: Path, tokenizer: Any) -> None:
    """Rewrite the files of `tokenizer` in a folder, without indentation and without duplicates."""
    if hasattr(tokenizer, "backend_tokenizer"):  # any other reads the older formats
        pipeline = read_pipeline(folder, tokenizer)
        model = pipeline["model"]
        if isinstance(model["vocab"], list):
            _shorten_scores(model)
        merges = model.get("merges") or []
        if all(isinstance(pair, list) and " " not in "".join(pair) for pair in merges):
            merges[:] = map(" ".join, merges)
        write_json(folder / PIPELINE, pipeline)
        for file in preprocessor_files(folder):
            if file.parent == folder and any(map(file.match, _OLDER_FORMATS)):
                file.unlink()
    for file in preprocessor_files(folder):
        if file.suffix == ".json" and file.name != PIPELINE:
            settings = read_json(file)
            if settings.get("feature_extractor_type") == "WhisperFeatureExtractor":
                settings.pop("mel_filters", None)  # which its readers compute
            write_json(file, settings)


def _shorten_scores(unigram: dict[str, Any]) -> None:
    """Scale Unigram's log-probabilities to whole numbers of five digits.

    It cuts a word so that the scores have the largest sum, which a common factor does not change.
    Decimals of the same length would be 50 times coarser, and their sums would round, which
    breaks the exact tie between cuts such as "r", "rr" and "rr", "r".
    """
    entries = unigram["vocab"]
    lowest = min(score for _, score in entries)
    if lowest >= 0 or all(isinstance(score, int) for _, score in entries):
        return
    factor = _LOWEST_SCORE / lowest
    for entry in entries:
        entry[1] = round(entry[1] * factor)
    if (unknown := unigram.get("unk_id")) is not None:  # as the rarest token, it scales the penalty
        entries[unknown][1] = round((lowest - _UNKNOWN_PENALTY) * factor) + _UNKNOWN_PENALTY


def read_pipeline(folder: Path, tokenizer: Any) -> dict[str, Any]:
    """The folder's tokenizer.json or, if it has only a vocab.txt or the like, the tokenizer's."""
    if (folder / PIPELINE).is_file():
        return read_json(folder / PIPELINE)
    return json.loads(tokenizer.backend_tokenizer.to_str())


def read_json(file: Path) -> dict[str, Any]:
    with reading(Path(file.name)):  # a copy of the model's own
        return dict(json.loads(file.read_bytes()))


def write_json(file: Path, content: object) -> None:
    file.write_text(json.dumps(content, ensure_ascii=False, separators=(",", ":")), "utf-8")
