"""Hugging Face causal language models in local folders, plain or with MPO layers.

Nothing is downloaded, no code from the folder is run, and weights are read from safetensors only.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor, nn

from pympo.errors import InputError, PympoError
from pympo.files.records import reading, require_version
from pympo.nn.module import MPOModule
from pympo.nn.swap import decompress, load_state_dict
from pympo.system.atomic import PARTIAL_SUFFIX

FORMAT_VERSION = 1
WEIGHTS_FILE = "pympo.safetensors"
"""Not `model.safetensors`, from which transformers would silently take random weights for cores."""

_LOCAL: dict[str, Any] = {"local_files_only": True, "trust_remote_code": False}


def is_huggingface(path: Path) -> bool:
    return (path / "config.json").is_file() and not (path / "run.json").exists()


def read_huggingface(folder: Path) -> Any:
    """The model in evaluation mode. A compressed one never has its dense weights allocated."""
    with _transformers(folder) as transformers:
        config = transformers.AutoConfig.from_pretrained(folder, **_LOCAL)
        if getattr(config, "quantization_config", None):
            raise InputError(f"{folder} is quantised; use its floating-point original.")
        if type(config) not in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
            raise InputError(f"{folder} holds a {config.model_type}; name a causal language model.")
        kind = transformers.MODEL_FOR_CAUSAL_LM_MAPPING[type(config)]
        # A config may name kernels to be fetched from the Hub.
        kernels = {"attn_implementation": "sdpa" if kind._supports_sdpa else "eager"}
        if files := _files_with_cores(folder):
            return _read_compressed(files, config, kernels, transformers).eval()
        model, found = transformers.AutoModelForCausalLM.from_pretrained(
            folder, use_safetensors=True, output_loading_info=True, **kernels, **_LOCAL
        )
    if missing := found["missing_keys"]:
        raise InputError(f"{folder} lacks the weight {min(missing)}; download the model again.")
    return model.eval()


def read_tokenizer(folder: Path) -> Any:
    with _transformers(folder) as transformers:
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **_LOCAL)
    if not tokenizer("a", add_special_tokens=False)["input_ids"]:
        raise InputError(f"{folder} has no tokenizer; put the model's tokenizer files there.")
    return tokenizer


def silence_transformers(folder: Path) -> None:
    with _transformers(folder) as transformers:
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()


def write_huggingface(folder: Path, model: Any, tokenizer: Any | None) -> None:
    """A new folder appears whole or not at all. In an old one, each file is replaced whole."""
    is_compressed = any(isinstance(module, MPOModule) for module in model.modules())
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(PARTIAL_SUFFIX, f".{folder.name}.", folder.parent) as scratch:
        staged = Path(scratch, "model")
        model.config.save_pretrained(staged)
        try:
            if is_compressed:
                model.generation_config.save_pretrained(staged)
                _write_weights(staged / WEIGHTS_FILE, model)
            else:
                model.save_pretrained(staged)
        except safetensors.SafetensorError as error:
            raise PympoError(f"Cannot write {folder}: {error}; check the free space.") from error
        if tokenizer is not None:
            tokenizer.save_pretrained(staged)
        if not folder.exists():
            staged.rename(folder)
            return
        stale = {*folder.glob("model*.safetensors*"), folder / WEIGHTS_FILE}
        stale -= {file.replace(folder / file.name) for file in list(staged.iterdir())}
        for file in stale:  # the weights of the model that was here would pass for the new one's
            file.unlink(missing_ok=True)


def export_dense(source: Path, folder: Path) -> None:
    """Write the model of `source` with plain layers, for transformers alone to open."""
    if not is_huggingface(source):
        raise InputError(f"{source} is not a Hugging Face folder; choose another --format.")
    silence_transformers(source)
    model = decompress(read_huggingface(source), inplace=True)
    write_huggingface(folder, model, read_tokenizer(source))


def _write_weights(path: Path, model: nn.Module) -> None:
    """A tied tensor is stored once; `aliases` maps its other names to the first."""
    first_names: dict[Tensor, str] = {}
    state = model.state_dict(keep_vars=True)
    names = {name: first_names.setdefault(tensor, name) for name, tensor in state.items()}
    aliases = {name: first for name, first in names.items() if name != first}
    safetensors.torch.save_file(
        {name: tensor.detach().cpu().contiguous() for tensor, name in first_names.items()},
        path,
        metadata={"pympo": json.dumps({"version": FORMAT_VERSION, "aliases": aliases})},
    )
    path.chmod((path.parent / "config.json").stat().st_mode)  # safetensors makes it private


def _files_with_cores(folder: Path) -> list[Path]:
    """The weights of a compressed model: ours, or those that `save_pretrained` wrote of one."""
    if (folder / WEIGHTS_FILE).exists():
        return [folder / WEIGHTS_FILE]
    files = sorted(folder.glob("model*.safetensors"))
    for path in files:
        with safetensors.safe_open(path, framework="pt") as file:
            if any(".cores." in name for name in file.keys()):  # noqa: SIM118 (it is no dict)
                return files
    return []


def _read_aliases(path: Path) -> dict[str, str]:
    with reading(path), safetensors.safe_open(path, framework="pt") as file:
        header = json.loads(file.metadata()["pympo"])
        version = header["version"]
    require_version(path, version, FORMAT_VERSION)
    return header["aliases"]


def _read_compressed(
    files: list[Path], config: Any, kernels: dict[str, str], transformers: Any
) -> Any:
    from accelerate import init_empty_weights
    from transformers.initialization import no_init_weights

    path, folder = files[0], files[0].parent
    aliases = _read_aliases(path) if path.name == WEIGHTS_FILE else None
    tensors = {n: t for file in files for n, t in safetensors.torch.load_file(file).items()}
    with init_empty_weights(include_buffers=False), no_init_weights():
        model = transformers.AutoModelForCausalLM.from_config(
            config, trust_remote_code=False, **kernels
        )
    buffers = dict(model.named_buffers())
    with reading(path):
        tensors = {n: t if n in buffers else nn.Parameter(t) for n, t in tensors.items()}
        ties = model.all_tied_weights_keys if aliases is None else aliases
        load_state_dict(model, {name: tensors[first] for name, first in ties.items()} | tensors)
    if (folder / "generation_config.json").exists():
        model.generation_config = transformers.GenerationConfig.from_pretrained(folder)
    return model


@contextmanager
def _transformers(folder: Path) -> Iterator[Any]:
    """The transformers module, with its many kinds of complaint about a folder made one line."""
    if not (find_spec("transformers") and find_spec("accelerate")):
        raise PympoError(
            f'{folder} is a Hugging Face model, which needs the extra hf: pip install ".[hf]"'
        )
    import transformers

    try:
        yield transformers
    except (PympoError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"Cannot open {folder}: {cause}. pympo needs whole safetensors weights, a tokenizer, "
            "and an architecture that transformers has built in."
        ) from error
