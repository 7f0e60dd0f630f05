"""Hugging Face models in local folders, plain or compressed.

Nothing is downloaded, no code from the folder is run, and weights are read from safetensors only.

A compressed or 8-bit model is in pympo.safetensors, a container whose own key is `files`: the
SHA-256 of each file saved with it, with CRLF read as LF. Version 1 has just `version` and
`aliases`.
"""

import hashlib
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import safetensors
import safetensors.torch
from torch import Tensor

from pympo.errors import InputError, PympoError
from pympo.files.container import Contents, pack, read_tensors, unpack
from pympo.files.models import FOLDER_WEIGHTS, is_huggingface
from pympo.files.records import reading
from pympo.files.verification import require_finite, require_opens
from pympo.integrations import architectures, hub
from pympo.integrations.folder_files import (
    ADAPTER_CONFIG,
    CONFIG,
    GENERATION_CONFIG,
    all_weights,
    plain_weights,
    preprocessor_files,
    readable_weights,
    staging,
    write_companions,
)
from pympo.nn.discovery import is_compressed
from pympo.system.progress import warn

_saved_in: WeakKeyDictionary[Any, dict[Path, object]] = WeakKeyDictionary()
"""For each live model, the folders that it was saved in, with the `_stamp` that each had then."""
_LOCAL: dict[str, Any] = {"local_files_only": True, "trust_remote_code": False}


def read_huggingface(folder: Path) -> Any:
    """The model, as its own class and in evaluation mode."""
    if (folder / ADAPTER_CONFIG).exists() and not readable_weights(folder):
        raise InputError(
            f"{folder} holds a PEFT adapter and not a whole model; open it with PEFT, call "
            "merge_and_unload(), and give pympo the result."
        )
    ours = _read_ours(folder) if _ours_are_newest(folder) else None
    with _transformers(folder) as transformers:
        config = transformers.AutoConfig.from_pretrained(folder, **_LOCAL)
        if getattr(config, "quantization_config", None):
            raise InputError(f"{folder} is quantised; use its floating-point original.")
        if ours:
            with ours.building():
                model = architectures.build_as_saved(config, ours.tensors, renamed=False)
        elif tensors := _compressed_by_save_pretrained(folder):
            with reading(folder):
                model = architectures.build_as_saved(config, tensors, renamed=True)
        else:
            model = _read_plain(folder, config)
        if model.can_generate() and (folder / GENERATION_CONFIG).exists():
            model.generation_config = type(model.generation_config).from_pretrained(folder)
    require_finite(model, folder)
    model.name_or_path = model.config.name_or_path = str(folder.absolute())
    return model.eval()


def origin_of(model: Any) -> Path | None:
    """The folder that a model was loaded from, by pympo or by transformers, if it is still here."""
    name = str(model.name_or_path or "")
    return Path(name) if name and is_huggingface(Path(name)) else hub.snapshot_of(model, name)


def read_tokenizer(folder: Path) -> Any:
    if preprocessor_files(folder):
        with _transformers(folder) as transformers:
            tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **_LOCAL)
        if len(tokenizer) > len(set(tokenizer.all_special_ids)) + 1:  # or it found no vocabulary
            return tokenizer
    raise InputError(f"{folder} has no tokenizer; put the model's tokenizer files there.")


def write_huggingface(
    folder: Path, model: Any, tokenizer: Any | Path | None, bits: int | None = None
) -> None:
    """Write the model with its companions, and open the result before it replaces anything."""
    folder = folder.resolve()
    origin = origin_of(model)
    if _saved_in.get(model, {}).get(folder) == _stamp(folder) and preprocessor_files(folder):
        origin = folder  # an earlier save of this very model, whose tokenizer may be newer
    if tokenizer is None and not all_weights(folder) and preprocessor_files(folder):
        tokenizer = folder  # saved there ahead of the model
    with staging(folder) as staged:
        write_companions(staged, origin, tokenizer)
        with quietly():
            if bits or is_compressed(model):
                _write_ours(staged, model, bits)
            else:
                _write_plain(staged, model)
        if readable_weights(staged):  # adapters alone are PEFT's to open
            require_opens(model, staged, read_huggingface)
    _saved_in.setdefault(model, {})[folder] = _stamp(folder)


def _stamp(folder: Path) -> list[tuple[int, int]]:
    return [(file.stat().st_mtime_ns, file.stat().st_size) for file in all_weights(folder)]


def _ours_are_newest(folder: Path) -> bool:
    """Every pympo removes transformers' weights when it saves, so any beside its own came later."""
    if not (folder / FOLDER_WEIGHTS).exists():
        return False
    if later := plain_weights(folder):
        warn(
            f"{folder} has two sets of weights, and pympo reads the later one, {later[0].name}; "
            f"delete that or {FOLDER_WEIGHTS}."
        )
    return not later


def _write_plain(folder: Path, model: Any) -> None:
    if hasattr(model, "peft_config"):
        warn("Only the adapters are saved, for PEFT to open; merge them to save the whole model.")
    config, model.config = model.config, deepcopy(model.config)  # save_pretrained edits it
    try:
        model.save_pretrained(folder)
    finally:
        model.config = config


def _write_ours(folder: Path, model: Any, bits: int | None) -> None:
    if any(hasattr(module, "base_layer") for module in model.modules()):
        raise InputError(
            "The model has PEFT adapters; merge them into it, or save it without them and store "
            "them with their own save_pretrained."
        )
    kind = architectures.built_in_class(model)
    if kind is not type(model):
        warn(
            f"pympo.load runs no code of yours, so it will take this {type(model).__name__} for a "
            f"{kind.__name__}. pympo.load_state_dict restores a state_dict into any class."
        )
    config = deepcopy(model.config)
    config.architectures, config.dtype = [kind.__name__], model.dtype
    config.save_pretrained(folder)
    if model.can_generate():
        model.generation_config.save_pretrained(folder)
    files = {file.name: _digest(file) for file in sorted(folder.iterdir()) if file.is_file()}
    tensors, metadata = pack(model.state_dict(keep_vars=True), {"files": files}, bits)
    safetensors.torch.save_file(tensors, folder / FOLDER_WEIGHTS, metadata)
    shutil.copymode(folder / CONFIG, folder / FOLDER_WEIGHTS)  # safetensors makes it private


def _read_ours(folder: Path) -> Contents:
    """The weights mean nothing under another config. The other files are the user's to edit."""
    contents = unpack(folder / FOLDER_WEIGHTS)
    with contents.building():
        digests = dict(contents.settings["files"]) if contents.version > 1 else {}
    for name, digest in digests.items():
        file = folder / Path(name).name
        if file.is_file() and _digest(file) == digest:
            continue
        if name == CONFIG:
            raise InputError(
                f"{file} is damaged, edited or missing: its checksum is not the one saved with the "
                "weights. Restore it; to change a setting, edit model.config and save again."
            )
        warn(f"{file} has changed since the model was saved; unless you changed it, restore it.")
    return contents


def _digest(file: Path) -> str:
    """Line ends do not count, for git may convert them."""
    return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def _read_plain(folder: Path, config: Any) -> Any:
    if (kind := next(architectures.likely_classes(config), None)) is None:
        raise InputError(f"{folder} names no class that transformers has; upgrade transformers.")
    model, found = kind.from_pretrained(
        folder,
        use_safetensors=True,
        output_loading_info=True,
        ignore_mismatched_sizes=True,  # to name the weight below
        **architectures.LOCAL_KERNELS,
        **_LOCAL,
    )
    if found["mismatched_keys"]:
        name, stored, expected = min(found["mismatched_keys"])
        raise InputError(
            f"{folder} has a {name} of shape {tuple(stored)}, where its {CONFIG} means "
            f"{tuple(expected)}; use the config that belongs to these weights."
        )
    # Speech encoders are published without the vector that only masked training uses.
    missing = {name for name in found["missing_keys"] if not name.endswith("masked_spec_embed")}
    if missing and all(name.startswith("pooler.") for name in missing):
        architectures.drop_pooler(model)
    elif missing:
        raise InputError(f"{folder} lacks the weight {min(missing)}; download the model again.")
    if found["unexpected_keys"] and not architectures.declared_class(config):
        problem = (
            f"{folder} names no class that transformers has (`architectures` in its {CONFIG} is "
            f"{config.architectures}), and a {kind.__name__} leaves out its "
            f"{min(found['unexpected_keys'])}; name the right class there."
        )
        if config.architectures:
            raise InputError(problem)
        warn(problem)
    return model


def _compressed_by_save_pretrained(folder: Path) -> dict[str, Tensor]:
    """The tensors that `save_pretrained` wrote, if they are a compressed model's."""
    files = {p: safetensors.safe_open(p, "pt", backend="pread") for p in plain_weights(folder)}
    names = (name for file in files.values() for name in file.keys())  # noqa: SIM118 (no dict)
    if not any(".cores." in name or ".form." in name for name in names):
        return {}
    return {n: t for path, file in files.items() for n, t in read_tensors(path, file).items()}


@contextmanager
def quietly() -> Iterator[None]:
    """Without transformers' bars and advice. Its switch for bars would also flip the hub's."""
    from transformers.utils.logging import set_tqdm_hook

    logger = logging.getLogger("transformers")
    level = logger.level
    logger.setLevel(max(level, logging.ERROR))
    hook = set_tqdm_hook(lambda bar, args, options: bar(*args, **options | {"disable": True}))
    try:
        yield
    finally:
        logger.setLevel(level)
        set_tqdm_hook(hook)


@contextmanager
def _transformers(folder: Path) -> Iterator[Any]:
    """The transformers module, with its many kinds of complaint about a folder made one line."""
    if not (find_spec("transformers") and find_spec("accelerate")):
        raise PympoError(
            f'{folder} is a Hugging Face model, which needs the extra hf: pip install ".[hf]"'
        )
    import transformers

    try:
        with quietly():
            yield transformers
    except (PympoError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"Cannot open {folder}: {cause}. pympo needs whole safetensors weights, "
            "and an architecture that transformers has built in."
        ) from error
