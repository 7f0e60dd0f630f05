"""The files of a Hugging Face folder that belong to its model, and replacing just those.

A model has its settings, its weights and its companions: the files of its tokenizer or processor,
and of its sentence-transformers modules. pympo copies companions without reading them.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath, PureWindowsPath
from tempfile import TemporaryDirectory
from typing import Any

import safetensors

from pympo.errors import InputError, PympoError, option
from pympo.files.adapter import base_named_in
from pympo.files.models import FOLDER_WEIGHTS
from pympo.files.records import reading
from pympo.system.atomic import PARTIAL_SUFFIX, cannot_write, rename_patiently
from pympo.system.progress import warn

CONFIG = "config.json"
GENERATION_CONFIG = "generation_config.json"
ADAPTER_CONFIG = "adapter_config.json"
PLAIN_WEIGHTS = "model.safetensors"
SHARD_INDEX = "model.safetensors.index.json"
COMPACT_CODE = "modeling_compact.py"

PREPROCESSOR_FILES = (
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("vocab.json", "vocab.txt", "merges.txt", "bpe.codes", "dict.txt", "normalizer.json"),
    *("tokenizer.model", "spiece.model", "spm.model", "sentencepiece.model", "tekken.json"),
    *("sentencepiece.bpe.model", "source.spm", "target.spm", "target_vocab.json"),
    *("vocab-src.json", "vocab-tgt.json", "entity_vocab.json", "byte_maps.json", "emoji.json"),
    *("prophetnet.tokenizer", "spm_char.model", "word_pronunciation.json", "word_shape.json"),
    *("tiktoken.model", "tokenizer.model.v[0-9]*", "tokenizer.[0-9]*.json"),
    *("preprocessor_config.json", "processor_config.json", "video_preprocessor_config.json"),
    *("audio_tokenizer_config.json", "chat_template.jinja", "chat_template.json"),
    "additional_chat_templates/*.jinja",
)
"""Patterns for what transformers' tokenizers and processors keep beside a model."""

_SENTENCE_FILES = ("modules.json", "config_sentence_transformers.json", "sentence_*_config.json")
_SHARD = f"-{'[0-9]' * 5}-of-{'[0-9]' * 5}"
_WEIGHTS = (
    *(FOLDER_WEIGHTS, PLAIN_WEIGHTS, f"model{_SHARD}.safetensors", SHARD_INDEX),
    *("pytorch_model.bin", f"pytorch_model{_SHARD}.bin", "pytorch_model.bin.index.json"),
    *("tf_model.h5", "flax_model.msgpack", "adapter_model.safetensors", "adapter_model.bin"),
    *("model.onnx", "model.onnx_data"),
)

FETCHED = [
    *(CONFIG, GENERATION_CONFIG, ADAPTER_CONFIG),
    *(FOLDER_WEIGHTS, "model.safetensors*", "model-*.safetensors"),
    *PREPROCESSOR_FILES,
    *(f"*_tokenizer/{name}" for name in PREPROCESSOR_FILES),
    *_SENTENCE_FILES,
    *(f"[0-9]*_*/*.{suffix}" for suffix in ("json", "txt", "safetensors")),  # 1_Pooling, 2_Dense
]
"""Patterns for what is downloaded of a model, which is neither code nor pickles."""


def preprocessor_files(folder: Path) -> list[Path]:
    """With those of a processor's further tokenizers, such as qformer_tokenizer/."""
    is_processor = any(folder.glob("*processor_config.json"))
    places = [folder, *(folder.glob("*_tokenizer") if is_processor else ())]
    return [file for place in places for file in _matching(place, PREPROCESSOR_FILES)]


def has_preprocessor(folder: Path) -> bool:
    """Whether one was saved here. A lone vocab.txt or dict.txt may be anything."""
    return bool(_matching(folder, ["tokenizer_config.json", "*processor_config.json"]))


def sentence_files(folder: Path) -> list[Path]:
    """sentence-transformers' settings, and all that is in the folders of the modules it lists."""
    files, listing = _matching(folder, _SENTENCE_FILES), folder / "modules.json"
    if listing in files:
        with reading(listing):
            for module in json.loads(listing.read_bytes()):
                path = PurePosixPath(module["path"])
                on_windows = PureWindowsPath(path)
                if on_windows.anchor or ".." in on_windows.parts:
                    raise ValueError(f"the module {str(path)!r} lies outside the model's folder")
                if path.parts:  # the transformer itself is at the top
                    files += _matching(folder / path, ["**/*"])
    return files


def plain_weights(folder: Path) -> list[Path]:
    """The safetensors that `from_pretrained` reads: one file, or else all the shards of one."""
    if (single := folder / PLAIN_WEIGHTS).is_file():
        return [single]
    if not (index := folder / SHARD_INDEX).is_file():
        return []
    with reading(index):
        names = json.loads(index.read_bytes())["weight_map"].values()
        return sorted({folder / Path(name).name for name in names})


def readable_weights(folder: Path) -> list[Path]:
    """The files that pympo would read the weights from; none if one of them is missing."""
    files = plain_weights(folder) or [folder / FOLDER_WEIGHTS]
    return files if all(map(Path.is_file, files)) else []


def all_weights(folder: Path) -> list[Path]:
    """Under any name that a library would load: pickles, adapters and ONNX graphs too."""
    return _matching(folder, _WEIGHTS)


def core_files(folder: Path) -> list[Path]:
    """All of the model but its companions."""
    settings = (CONFIG, GENERATION_CONFIG, ADAPTER_CONFIG, COMPACT_CODE)
    return [*_matching(folder, settings), *all_weights(folder)]


def write_companions(folder: Path, origin: Path | None, tokenizer: Any | Path | None) -> None:
    """Give a new folder the tokenizer and sentence-transformers modules of the model at `origin`.

    `tokenizer` takes the place of its own: a tokenizer, a processor, or a folder that holds one.
    """
    if not (isinstance(tokenizer, Path | None) or hasattr(tokenizer, "save_pretrained")):
        raise InputError(
            f"{option('tokenizer')} is a {type(tokenizer).__name__}; pass a tokenizer or a "
            "processor of transformers, such as AutoTokenizer.from_pretrained(name)."
        )
    source = tokenizer or origin if isinstance(tokenizer, Path | None) else None
    if origin:
        _copy(sentence_files(origin), origin, folder)
    if source:
        _copy(preprocessor_files(source), source, folder)
    if not isinstance(tokenizer, Path | None):
        tokenizer.save_pretrained(folder)


@contextmanager
def staging(folder: Path, *, keep_companions: bool = False) -> Iterator[Path]:
    """An empty folder whose files, if the block succeeds, take the place of the model in `folder`.

    A new folder appears whole or not at all. In an old one, each file is replaced whole.
    """
    folder = folder.resolve()
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        is_apart = os.path.ismount(folder) or not os.access(folder.parent, os.W_OK)
        near = folder if is_apart and folder.is_dir() else folder.parent  # a rename must reach it
        with TemporaryDirectory(PARTIAL_SUFFIX, f".{folder.name}.", near) as scratch:
            staged = Path(scratch, "model")
            staged.mkdir()
            yield staged
            if folder.exists():
                _move_into(folder, staged, keep_companions)
            else:
                rename_patiently(staged, folder)
    except safetensors.SafetensorError as error:
        raise PympoError(f"Cannot write {folder}: {error}; check the free space.") from error
    except OSError as error:
        raise cannot_write(folder, error) from error


def _move_into(folder: Path, staged: Path, keep_companions: bool) -> None:
    """Then remove the rest of the model that was there, which would pass for the new one's."""
    stale = set()
    is_adapter = (staged / ADAPTER_CONFIG).exists()  # which adds to a model, and replaces none
    if keep_companions:
        stale = set(core_files(folder))
    elif all_weights(folder) and not is_adapter:
        stale = {*core_files(folder), *preprocessor_files(folder)}
        with suppress(InputError):  # a damaged list of modules names none
            stale.update(sentence_files(folder))
        stale.add(folder / "modules.json")
        if preprocessor_files(folder) and not (preprocessor_files(staged) or base_named_in(staged)):
            warn(f"The new model in {folder} has no tokenizer, and the old one's is removed.")
    elif has_preprocessor(folder) and preprocessor_files(staged):
        stale = set(preprocessor_files(folder))
    for file in sorted(filter(Path.is_file, staged.rglob("*"))):
        target = folder / file.relative_to(staged)
        target.parent.mkdir(parents=True, exist_ok=True)
        stale.discard(rename_patiently(file, target))
    for file in stale:
        file.unlink(missing_ok=True)
        with suppress(OSError):  # a subfolder that still holds something stays
            for parent in file.relative_to(folder).parents[:-1]:
                (folder / parent).rmdir()


def _copy(files: Iterable[Path], source: Path, target: Path) -> None:
    for file in files:
        copy = target / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


def _matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return [file for pattern in patterns for file in sorted(folder.glob(pattern)) if file.is_file()]
