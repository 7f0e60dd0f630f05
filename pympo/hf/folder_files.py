"""The files of a Hugging Face folder that belong to its model, and replacing just those.

A model has its settings, its weights and its companions: the files of its tokenizer or processor,
and of its sentence-transformers modules. pympo copies companions as they are, but for local paths.
Only a model that records a `SIZE` gets its tokenizer in the compact form of tokenizer_files.py.
"""

import filecmp
import hashlib
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import safetensors

from pympo.errors import InputError, PympoError, option
from pympo.store.adapter import base_named_in
from pympo.store.container import foreign_file, read_header
from pympo.store.names import FOLDER_WEIGHTS
from pympo.store.records import reading
from pympo.system.atomic import cannot_write
from pympo.system.locations import is_absolute
from pympo.system.progress import warn
from pympo.system.staging import commit, file_sha256, names_in, read_manifest, scratch_for

CONFIG = "config.json"
GENERATION_CONFIG = "generation_config.json"
ADAPTER_CONFIG = "adapter_config.json"
PLAIN_WEIGHTS = "model.safetensors"
SHARD_INDEX = "model.safetensors.index.json"
COMPACT_CODE = "modeling_compact.py"
ORIGINAL = "pympo_original"
"""The key in config.json that names the model from which a compressed one was made."""
SIZE = "pympo_size"
"""The key in config.json with the bytes that were asked for, which bound the whole folder."""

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
    *("encoder_model.onnx", "encoder_model.onnx_data", "decoder_model_merged.onnx"),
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


def tokenizer_settings(folder: Path) -> list[Path]:
    """Those of its files that transformers reads whenever they are there, unlike a dict.txt."""
    return [file for file in preprocessor_files(folder) if file.suffix in (".json", ".jinja")]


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


def is_onnx_export(folder: Path) -> bool:
    return bool(_matching(folder, ["*model.onnx"])) and not readable_weights(folder)


def all_weights(folder: Path) -> list[Path]:
    """Under any name that a library would load: pickles, adapters and ONNX graphs too."""
    return _matching(folder, _WEIGHTS)


def core_files(folder: Path) -> list[Path]:
    """All of the model but its companions."""
    settings = (CONFIG, GENERATION_CONFIG, ADAPTER_CONFIG, COMPACT_CODE)
    return [*_matching(folder, settings), *all_weights(folder)]


def write_companions(
    folder: Path, origin: Path | None, tokenizer: Any | Path | None, *, with_tokenizer: bool = True
) -> None:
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
    if source and with_tokenizer:
        _copy(preprocessor_files(source), source, folder)
    if not isinstance(tokenizer, Path | None):
        tokenizer.save_pretrained(folder)
    remove_local_paths(folder)


@contextmanager
def staging(
    folder: Path, keep: Iterable[Path] = (), replace: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yield an empty folder whose files, if the block succeeds, replace the model in `folder`.

    All that pympo wrote there goes, except the files to `keep`. Any other file stays, and the save
    is refused if it is in the way, unless it is among those to `replace`.
    """
    given, folder = folder, folder.resolve()
    try:
        with scratch_for(folder) as staged:
            yield staged
            remove_local_paths(staged)
            ours, kept = written_by_pympo(folder), _names(keep, given)
            if (staged / ADAPTER_CONFIG).exists() and readable_weights(folder):
                kept = set(ours)  # PEFT's adapter adds to a model, and replaces none
            obsolete = (ours.keys() - kept) | _names(replace, given)
            require_no_clash(given, staged, ours.keys() | obsolete | kept)
            has_tokenizer = bool(preprocessor_files(staged) or base_named_in(staged))
            if "tokenizer_config.json" in obsolete and not has_tokenizer:
                warn(f"The new model in {given} has no tokenizer, and the old one's is removed.")
            for name in set(names_in(staged)) - ours.keys() - obsolete:
                if (folder / name).exists():  # the user has the very same file, which stays theirs
                    (staged / name).unlink()
            commit(staged, folder, obsolete, {n: ours[n] for n in kept & ours.keys()}, last=CONFIG)
    except safetensors.SafetensorError as error:
        raise PympoError(f"Cannot write {folder}: {error}; check the free space.") from error
    except OSError as error:
        raise cannot_write(folder, error) from error


def require_no_clash(folder: Path, staged: Path, ours: Collection[str]) -> None:
    """Refuse a user's file that a staged one would replace, or that would pass for the model's."""
    misleading = tokenizer_settings(folder) if preprocessor_files(staged) else []
    if not (staged / ADAPTER_CONFIG).exists():
        misleading += [*core_files(folder), *_matching(folder, ["modules.json"])]
    for name in sorted({*names_in(staged), *_names(misleading, folder)}.difference(ours)):
        old, new = folder / name, staged / name
        if os.path.lexists(old) and not (new.exists() and _same_content(old, new)):
            raise foreign_file(old)
        if file := next(filter(Path.is_file, old.parents), None):
            raise foreign_file(file)


def written_by_pympo(folder: Path) -> dict[str, str]:
    """Map each file that is as pympo wrote it to its SHA-256.

    The configs count even if they were edited, because they are useless without the weights.
    """
    listed = read_manifest(folder) or _listed_by_weights(folder)
    settings = (CONFIG, GENERATION_CONFIG, ADAPTER_CONFIG)
    return {n: sha for n, sha in listed.items() if n in settings or file_sha256(folder / n) == sha}


def _listed_by_weights(folder: Path) -> dict[str, str]:
    """For a folder without a manifest: a compressed model's weights list its other files too."""
    for weights in _matching(folder, (FOLDER_WEIGHTS, PLAIN_WEIGHTS)):
        if header := read_header(weights):
            files = [weights, *_matching(folder, (CONFIG, GENERATION_CONFIG))]
            files += unchanged_files(folder, header)
            if folder / "modules.json" in files:
                with suppress(InputError):  # a damaged list of modules names none
                    files += (
                        f for f in sentence_files(folder) if f.name in (CONFIG, PLAIN_WEIGHTS)
                    )
            return {file.relative_to(folder).as_posix(): file_sha256(file) for file in files}
    return {}


def digests(folder: Path) -> dict[str, str]:
    """Return the checksums, for the weights' header, of a staged folder's top-level files."""
    remove_local_paths(folder)
    return {file.name: digest(file) for file in sorted(folder.iterdir()) if file.is_file()}


def unchanged_files(folder: Path, header: Mapping[str, Any]) -> list[Path]:
    """List the files that still have the checksums in the weights' header."""
    files = {folder / Path(name).name: sha for name, sha in header.get("files", {}).items()}
    return [file for file, sha in files.items() if file.is_file() and digest(file) == sha]


def digest(file: Path) -> str:
    """Hash a file with CRLF read as LF, because git may convert line ends."""
    return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def remove_local_paths(folder: Path) -> None:
    """Drop the settings in which libraries note where they found a model or a tokenizer."""
    for file in _matching(folder, ["**/*config*.json"]):
        with suppress(ValueError):  # its own library reports a file that is not JSON
            if (public := _without_paths(settings := json.loads(file.read_bytes()))) != settings:
                file.write_text(json.dumps(public, indent=2) + "\n")


def _without_paths(settings: Any) -> Any:
    if not isinstance(settings, dict):
        return settings
    public = {}
    for key, value in settings.items():
        if not _is_local_path(key, value):
            public[key] = _without_paths(value)
        elif key == "base_model_name_or_path":  # PEFT then looks in the working directory
            public[key] = f"./{PureWindowsPath(value).name}"
    return public


def _is_local_path(key: str, value: object) -> bool:
    if not isinstance(value, str):
        return False
    parts = PureWindowsPath(value).parts  # which takes both separators
    if key.endswith("name_or_path"):  # which may hold OWNER/NAME on the hub
        return is_absolute(value) or len(parts) > 2 or value[:1] == "." or os.path.lexists(value)
    if key.endswith("_file"):
        return len(parts) > 1
    return key.endswith(("_path", "_dir", ORIGINAL)) and is_absolute(value)


def _same_content(a: Path, b: Path) -> bool:
    return a.is_file() and filecmp.cmp(a, b, shallow=False)


def _names(files: Iterable[Path], folder: Path) -> set[str]:
    return {file.relative_to(folder).as_posix() for file in files}


def _copy(files: Iterable[Path], source: Path, target: Path) -> None:
    for file in files:
        copy = target / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


def _matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return [file for pattern in patterns for file in sorted(folder.glob(pattern)) if file.is_file()]
