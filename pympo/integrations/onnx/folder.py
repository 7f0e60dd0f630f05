"""The exported folder: model.onnx, with the model's config and its tokenizer or alphabet."""

import json
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pympo.errors import InputError
from pympo.gpt.model import PicoGPT
from pympo.integrations import huggingface
from pympo.integrations.folder_files import (
    CONFIG,
    preprocessor_files,
    readable_weights,
    staging,
    write_companions,
)
from pympo.integrations.onnx.export import write_onnx
from pympo.integrations.text_models import base_model
from pympo.system.progress import warn

ALPHABET = "alphabet.json"


def write_folder(folder: Path, network: Any, tokenizer: Any, pooling: Any) -> None:
    """Nothing in `folder` changes until the export has passed its check."""
    if readable_weights(folder):
        raise InputError(
            f"{folder} holds a model, and pympo cannot read one back from ONNX; name another."
        )
    with staging(folder) as staged:
        if isinstance(network, PicoGPT):
            _write_json(staged / CONFIG, {"model_type": "picogpt", **asdict(network.config)})
            _write_json(staged / ALPHABET, list(network.alphabet.characters))
            write_onnx(staged, network)
            return
        write_onnx(staged, network, tokenizer, pooling)
        with huggingface.with_origin(network) as (model, origin):
            write_companions(staged, origin, tokenizer)
        _write_settings(staged, base_model(model))
    if not preprocessor_files(folder):
        warn(f"The model came without a tokenizer, so {folder} has none.")


def _write_settings(folder: Path, model: Any) -> None:
    config = deepcopy(model.config)
    config.architectures, config.dtype = [type(model).__name__], "float32"
    with huggingface.quietly():
        config.save_pretrained(folder)
        if model.can_generate():
            model.generation_config.save_pretrained(folder)


def _write_json(file: Path, content: object) -> None:
    file.write_text(json.dumps(content) + "\n", encoding="ascii")
