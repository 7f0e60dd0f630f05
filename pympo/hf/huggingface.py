"""Hugging Face models in local folders, plain or compressed.

Nothing is downloaded, no code from the folder is run, and weights are read from safetensors only.

A compressed or 8-bit model is in pympo.safetensors, a container whose own key is `files`: the
SHA-256 of each file saved with it, with CRLF read as LF. save_pretrained.py writes the same
container as model.safetensors, with no `files`. A model with an adapter leaves out its base's
tensors, as store/adapter.py describes, and its tokenizer.

`tokenizer` is a `_TokenizerRecord` of the tokenizer that was saved with the weights, and
`base_tokenizer` is one of the base's. Both are optional.
"""

import hashlib
import json
import logging
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import asdict, dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

import safetensors
import safetensors.torch
from torch import Tensor

from pympo.errors import InputError, PympoError, option
from pympo.hf import architectures, hub
from pympo.hf.folder_files import (
    ADAPTER_CONFIG,
    COMPACT_CODE,
    CONFIG,
    GENERATION_CONFIG,
    SIZE,
    all_weights,
    digest,
    digests,
    has_preprocessor,
    is_onnx_export,
    plain_weights,
    preprocessor_files,
    readable_weights,
    require_no_clash,
    staging,
    tokenizer_settings,
    write_companions,
    written_by_pympo,
)
from pympo.hf.sentence_transformers import live_transformer
from pympo.hf.tokenizer_files import compact_tokenizer
from pympo.nn.discovery import is_compressed
from pympo.nn.formats.adapted import adapted_in
from pympo.store.adapter import (
    AdapterRecord,
    Base,
    load_base_tensors,
    refuse_overwriting_base,
    restore_adapter,
    without_base,
)
from pympo.store.container import Contents, Packed, pack, read_header, read_tensors, unpack
from pympo.store.migrations import is_bare_compressed_state
from pympo.store.names import FOLDER_WEIGHTS, is_huggingface
from pympo.store.records import from_json, reading, require_version
from pympo.store.verification import require_finite, require_opens
from pympo.system.progress import warn
from pympo.system.staging import finish_commit

COMPACT_VERSION = 1
"""Of the folders that hf_compact.py writes."""
_saved_in: WeakKeyDictionary[Any, dict[Path, object]] = WeakKeyDictionary()
"""For each live model, the folders that it was saved in, with the `_stamp` that each had then."""
LOCAL: dict[str, Any] = {"local_files_only": True, "trust_remote_code": False}


@dataclass(frozen=True)
class _TokenizerRecord:
    files: str
    """The SHA-256 of its files' checksums. While that holds, the tokenizer need not be opened."""
    size: int
    tokens: str
    """The SHA-256 of its first `size` tokens with their ids, which saving it again preserves."""


def read_huggingface(folder: Path, base: Path | None = None) -> Any:
    """The model, as its own class and in evaluation mode. `base` overrules an adapter's own."""
    finish_commit(folder)
    if (folder / ADAPTER_CONFIG).exists() and not readable_weights(folder):
        raise InputError(
            f"{folder} holds a PEFT adapter and not a whole model; open it with PEFT, call "
            "merge_and_unload(), and give pympo the result."
        )
    if is_onnx_export(folder):
        raise InputError(f"{folder} is an ONNX export; name the model that it was exported from.")
    container = _read_container(file) if (file := _container_in(folder)) else None
    candidates = partial(_bases, folder, base)
    from_base = load_base_tensors(container, candidates, read_huggingface) if container else None
    origin = from_base.path if from_base and not has_preprocessor(folder) else folder
    if container:
        _require_tokenizer(origin, container, "tokenizer" if origin == folder else "base_tokenizer")
    with using_transformers(folder) as transformers, architectures.building():
        config = _read_config(transformers, folder)
        if container:
            with container.building():
                tensors = container.tensors | (from_base.tensors if from_base else {})
                model = architectures.build_as_saved(config, tensors, renamed=False)
        elif tensors := _compressed_by_save_pretrained(folder):
            with reading(folder):
                model = architectures.build_as_saved(config, tensors, renamed=True)
        else:
            model = _read_plain(folder, config)
        if model.can_generate() and (folder / GENERATION_CONFIG).exists():
            model.generation_config = type(model.generation_config).from_pretrained(folder)
    require_finite(model, folder)
    restore_adapter(model, from_base)
    model.name_or_path = model.config.name_or_path = str(origin.absolute())
    return model.eval()


def _bases(folder: Path, given: Path | None, record: AdapterRecord) -> Iterable[Path]:
    if given is not None:
        return [given.absolute()]
    if record.relative:
        return record.local_paths(folder)
    return hub.revisions_of(record.base, record.revision)


def huggingface_base(model: Any) -> Base | None:
    """The model against which its adapter is saved."""
    path = vars(model).get("adapter_base") or origin_of(model)
    if path is None or not readable_weights(path):
        return None
    name = hub.portable_name(path)
    return Base(path, name, None if Path(name).is_absolute() else path.name)


def own_tensors(
    model: Any, state: Mapping[str, Tensor], folder: Path
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """What `without_base` gives for a model that is to be saved in `folder`."""
    base = huggingface_base(model) if adapted_in(model) else None
    refuse_overwriting_base(folder, base)
    tensors, settings = without_base(model, state, base, read_huggingface, folder)
    if base is not None:
        settings["base_tokenizer"] = _record_tokenizer(base.path)
    return tensors, settings


def companion_settings(staged: Path) -> dict[str, Any]:
    """What the weights' header says of the other files, once those are all in `staged`."""
    return {"files": digests(staged), "tokenizer": _record_tokenizer(staged)}


def read_tokenizer(folder: Path) -> Any:
    if preprocessor_files(folder):
        with using_transformers(folder) as transformers:
            tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **LOCAL)
        if len(tokenizer) > len(set(tokenizer.all_special_ids)) + 1:  # or it found no vocabulary
            return tokenizer
    raise InputError(f"{folder} has no tokenizer; put the model's tokenizer files there.")


def read_processor(folder: Path, tokenizer: Any = None) -> Any:
    """A speech model's, with its `feature_extractor`, and with its own `tokenizer` or this one."""
    if not any(folder.glob("*processor_config.json")):
        raise InputError(f"{folder} has no processor; put its preprocessor_config.json there.")
    tokenizer = read_tokenizer(folder) if tokenizer is None else tokenizer
    with using_transformers(folder) as transformers:
        extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **LOCAL)
    return SimpleNamespace(feature_extractor=extractor, tokenizer=tokenizer)


def tokens_by_id(tokenizer: Any) -> list[tuple[int, str]]:
    return sorted((number, token) for token, number in tokenizer.get_vocab().items())


def tokens_sha256(tokens: list[tuple[int, str]]) -> str:
    return hashlib.sha256(json.dumps(tokens).encode()).hexdigest()


def _record_tokenizer(folder: Path) -> dict[str, Any] | None:
    with suppress(InputError):
        tokens = tokens_by_id(read_tokenizer(folder))
        return asdict(_TokenizerRecord(_files_sha256(folder), len(tokens), tokens_sha256(tokens)))
    return None


def _has_tokens(folder: Path, record: _TokenizerRecord) -> bool:
    """Whether the tokenizer starts with the recorded tokens. A missing one gives no wrong ids."""
    with suppress(InputError):
        return _files_sha256(folder) == record.files or (
            tokens_sha256(tokens_by_id(read_tokenizer(folder))[: record.size]) == record.tokens
        )
    return True


def _require_tokenizer(folder: Path, weights: Contents, key: str) -> None:
    with weights.building():
        record = weights.settings.get(key) and from_json(_TokenizerRecord, weights.settings[key])
    if record and not _has_tokens(folder, record):
        raise InputError(
            f"The tokenizer in {folder} is not the one that {weights.path} was saved with; restore "
            f"its files. To change it, remove them, and save the model with {option('tokenizer')}."
        )


def _files_sha256(folder: Path) -> str:
    return hashlib.sha256("".join(map(digest, preprocessor_files(folder))).encode()).hexdigest()


def _container_in(folder: Path) -> Path | None:
    """The file that holds the weights, if pympo wrote it.

    Saving removes transformers' weights, so any beside pympo's own were written later.
    """
    ours, plain = folder / FOLDER_WEIGHTS, plain_weights(folder)
    if not plain:
        return ours if ours.exists() else None
    if ours.exists():
        warn(
            f"{folder} has two sets of weights, and pympo reads the later one, {plain[0].name}; "
            f"delete that or {FOLDER_WEIGHTS}."
        )
    return plain[0] if read_header(plain[0]) else None


def _read_config(transformers: Any, folder: Path) -> Any:
    """Read the config without pympo's notes to `from_pretrained`, which a save must not copy."""
    config = transformers.AutoConfig.from_pretrained(folder, **LOCAL)
    if getattr(config, "quantization_config", None):
        raise InputError(f"{folder} is quantised; use its floating-point original.")
    if ".safetensors" not in getattr(config, "transformers_weights", ".safetensors"):
        del config.transformers_weights
    if Path(COMPACT_CODE).stem in str(getattr(config, "auto_map", "")):
        del config.auto_map
    return config


def _read_container(path: Path) -> Contents:
    """Read pympo's weights. An edited config.json is refused, and other edits get a warning."""
    contents, folder = unpack(path), path.parent
    require_version(path, contents.settings.get("hf_compact", 1), COMPACT_VERSION)
    with contents.building():
        recorded = dict(contents.settings.get("files", {}))
    for name, sha256 in recorded.items():
        file = folder / Path(name).name
        if file.is_file() and digest(file) == sha256:
            continue
        if name == CONFIG:
            raise InputError(
                f"{file} is damaged, edited or missing: its checksum is not the one saved with the "
                "weights. Restore it; to change a setting, edit model.config and save again."
            )
        warn(f"{file} has changed since the model was saved; unless you changed it, restore it.")
    return contents


def _read_plain(folder: Path, config: Any) -> Any:
    if (kind := next(architectures.likely_classes(config), None)) is None:
        raise InputError(f"{folder} names no class that transformers has; upgrade transformers.")
    model, found = kind.from_pretrained(
        folder,
        config=config,
        use_safetensors=True,
        use_kernels=False,  # or on CUDA, `train()` would fetch code from the hub and run it
        output_loading_info=True,
        ignore_mismatched_sizes=True,  # to name the weight below
        **architectures.LOCAL_KERNELS,
        **LOCAL,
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
    """Return the tensors of transformers' own files if they are compressed, and else none."""
    files = {p: safetensors.safe_open(p, "pt", backend="pread") for p in plain_weights(folder)}
    names = (name for file in files.values() for name in file.keys())  # noqa: SIM118 (no dict)
    if not is_bare_compressed_state(names):
        return {}
    return {n: t for path, file in files.items() for n, t in read_tensors(path, file).items()}


def origin_of(model: Any) -> Path | None:
    """The folder that a model was loaded from, by pympo or by transformers, if it is still here."""
    name = str(model.name_or_path or "")
    return Path(name) if name and is_huggingface(Path(name)) else hub.snapshot_of(model, name)


@contextmanager
def with_origin(model: Any) -> Iterator[tuple[Any, Path | None]]:
    """Yield the transformers model, and a folder with its tokenizer and pooling modules.

    A live SentenceTransformer may have gained modules, so it writes them afresh.
    """
    if (network := live_transformer(model)) is None:
        yield model, origin_of(model)
        return
    if any(map(is_compressed, list(model)[1:])):
        raise InputError(
            "sentence-transformers could not load the compressed layers after the transformer; "
            f"compress the transformer alone, with {option('targets')}."
        )
    with TemporaryDirectory() as scratch:
        with quietly():
            model.save(scratch, create_model_card=False)
        yield network, Path(scratch)


def write_huggingface(
    folder: Path,
    model: Any,
    tokenizer: Any | Path | None,
    bits: int | None = None,
    only: Collection[Tensor] | None = None,
) -> None:
    """Write the model with its companions, and open the result before it replaces anything."""
    finish_commit(folder)
    with with_origin(model) as (network, origin), quietly():
        tokenizer, kept = _choose_tokenizer(folder, network, origin, tokenizer)
        state, settings = own_tensors(network, network.state_dict(keep_vars=True), folder)
        base = huggingface_base(network) if settings else None
        with staging(folder, keep=kept) as staged:
            if not (base and base.path == origin and tokenizer in (None, origin)):
                write_companions(staged, origin, tokenizer, with_tokenizer=not kept)
            if hasattr(network.config, SIZE):
                deepcopy(network.config).save_pretrained(staged)  # which may name its class
                with suppress(InputError):  # it has no tokenizer, or the user's own stays
                    compact_tokenizer(staged, read_tokenizer(staged))
            if bits or is_compressed(network):
                write_config(staged, network)
                settings |= companion_settings(staged)
                write_weights(staged / FOLDER_WEIGHTS, pack(state, settings, bits, only))
            else:
                _write_plain(staged, network)
            if readable_weights(staged):  # adapters alone are PEFT's to open
                require_opens(network, staged, partial(read_huggingface, base=base and base.path))
    _saved_in.setdefault(network, {})[folder.resolve()] = _stamp(folder)


def require_room_in(folder: Path, model: Any, tokenizer: Any | Path | None) -> None:
    """Raise if `write_huggingface` would find a user's file in its way in this folder."""
    finish_commit(folder)
    if folder.is_dir():
        origin = origin_of(model) if architectures.is_transformers_model(model) else None
        tokenizer, kept = _choose_tokenizer(folder, model, origin, tokenizer)
        with TemporaryDirectory() as scratch:
            staged = Path(scratch)
            write_companions(staged, origin, tokenizer, with_tokenizer=not kept)
            require_no_clash(folder, staged, written_by_pympo(folder))


def _choose_tokenizer(
    folder: Path, model: Any, origin: Path | None, tokenizer: Any | Path | None
) -> tuple[Any | Path | None, list[Path]]:
    """Return the tokenizer to write, or else the files of the one in `folder` that is to stay.

    That one stays if it was put there for this model: before any weights, beside an earlier save
    of the same live model, or by the user and with the tokens of the model's own.
    """
    if not (tokenizer in (None, origin) and has_preprocessor(folder)):
        return tokenizer, []
    is_own = _saved_in.get(model, {}).get(folder.resolve()) == _stamp(folder)
    is_for_model = tokenizer is None and (is_own or not all_weights(folder))
    if {*tokenizer_settings(folder)} <= {folder / name for name in written_by_pympo(folder)}:
        return (folder if is_for_model else tokenizer), []
    record = origin and _record_tokenizer(origin)
    stays = is_for_model or not record or _has_tokens(folder, _TokenizerRecord(**record))
    return tokenizer, (preprocessor_files(folder) if stays else [])


def write_config(folder: Path, model: Any, **extra: object) -> None:
    """The settings from which the model is rebuilt. `extra` goes into config.json as it is."""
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
    if extra:  # which transformers would leave out
        settings = json.loads((folder / CONFIG).read_bytes()) | extra
        (folder / CONFIG).write_text(json.dumps(settings, indent=2, sort_keys=True) + "\n")
    if model.can_generate():
        model.generation_config.save_pretrained(folder)


def write_weights(file: Path, packed: Packed) -> None:
    safetensors.torch.save_file(packed[0], file, packed[1] | {"format": "pt"})


def _write_plain(folder: Path, model: Any) -> None:
    if hasattr(model, "peft_config"):
        warn("Only the adapters are saved, for PEFT to open; merge them to save the whole model.")
    config, model.config = model.config, deepcopy(model.config)  # save_pretrained edits it
    try:
        model.save_pretrained(folder)
    finally:
        model.config = config
    (folder / "README.md").unlink(missing_ok=True)  # PEFT's blank card has the base's path


def _stamp(folder: Path) -> list[tuple[int, int]]:
    return [(file.stat().st_mtime_ns, file.stat().st_size) for file in all_weights(folder)]


@contextmanager
def quietly() -> Iterator[None]:
    """Hide transformers' bars and warnings. Its `disable_progress_bar` would hide the hub's too."""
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
def using_transformers(folder: Path) -> Iterator[Any]:
    """Yield the transformers module, and turn whatever it raises about a folder into one line."""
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
