"""The exported folder: the graphs, with the model's config and its processor or alphabet."""

import json
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pympo.errors import InputError
from pympo.exporters.onnx.export import write_onnx
from pympo.exporters.onnx.signatures import disposable, has_own_head, transformer_in
from pympo.exporters.onnx.tokenizer import fit_to_model, is_stored_in
from pympo.hf import huggingface, text_models
from pympo.hf.folder_files import (
    CONFIG,
    preprocessor_files,
    readable_weights,
    staging,
    write_companions,
)
from pympo.hf.original import Original, record_original
from pympo.hf.sentence_transformers import (
    TextSettings,
    live_settings,
    live_transformer,
    read_settings,
    use_lasting_names,
)
from pympo.nn.discovery import is_compressed
from pympo.picogpt.model import PicoGPT
from pympo.system.progress import warn

ALPHABET = "alphabet.json"
CHECK = "pympo_check"
"""The key of config.json under which `write_onnx`'s findings are kept."""
_UNLIMITED = 2**31  # a tokenizer without a limit reports 10³⁰


def write_folder(folder: Path, network: Any, tokenizer: Any) -> None:
    """Nothing in `folder` changes until the export has passed its check."""
    if readable_weights(folder):
        raise InputError(
            f"{folder} holds a model, and pympo cannot read one back from ONNX; name another."
        )
    with staging(folder) as staged:
        if isinstance(network, PicoGPT):
            config = {"model_type": "picogpt", **asdict(network.config)}
            _write_json(staged / CONFIG, config | {CHECK: write_onnx(staged, network)})
            _write_json(staged / ALPHABET, list(network.alphabet.characters))
            return
        _write_huggingface(staged, network, tokenizer)
    if not preprocessor_files(folder):
        warn(f"The model came without a tokenizer, so {folder} has none.")


def read_check(folder: Path) -> dict[str, Any]:
    return json.loads((folder / CONFIG).read_bytes())[CHECK]


def _write_huggingface(folder: Path, network: Any, preprocessor: Any) -> None:
    model, is_live = transformer_in(network), live_transformer(network) is not None
    tokenizer = getattr(preprocessor, "tokenizer", preprocessor)  # a processor holds one
    source = huggingface.origin_of(model)
    text = TextSettings()
    if is_live:
        text = live_settings(network)
    elif source and not has_own_head(network):
        text = read_settings(source)
    limit = text.max_length or getattr(tokenizer, "model_max_length", None) or _UNLIMITED
    limit = min(limit, text_models.max_positions(model) or _UNLIMITED)
    max_length = limit if limit < _UNLIMITED else None
    with huggingface.quietly():
        check = write_onnx(folder, network, tokenizer, max_length)
        _write_settings(folder, model, check)

    # A live SentenceTransformer saves itself, which edits its config.
    with huggingface.with_origin(disposable(network) if is_live else network) as (_, origin):
        is_stored = is_stored_in(source, preprocessor)
        write_companions(folder, origin, source if is_stored else preprocessor)
    use_lasting_names(folder)
    # A language model's prompt is never cut for it, since its end matters most.
    is_prompt = text_models.is_causal(network) and not text.max_length
    fit_to_model(folder, tokenizer, None if is_prompt else max_length, text.lower_case)


def _write_settings(folder: Path, model: Any, check: dict[str, Any]) -> None:
    config = deepcopy(model.config)
    source = huggingface.origin_of(model)
    if source and not (Original.recorded_in(config) or is_compressed(model)):
        record_original(config, Original.of(model, source))  # for `evaluate` to compare with
    config.update({"architectures": [type(model).__name__], "dtype": "float32", CHECK: check})
    config.save_pretrained(folder)
    if model.can_generate():
        settings = deepcopy(model.generation_config)
        if isinstance(language := getattr(settings, "language", None), str):
            from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

            # A program without transformers has no table from "german" to "de".
            settings.language = TO_LANGUAGE_CODE.get(language.lower(), language)
        settings.save_pretrained(folder)


def _write_json(file: Path, content: object) -> None:
    file.write_text(json.dumps(content) + "\n", encoding="ascii")
