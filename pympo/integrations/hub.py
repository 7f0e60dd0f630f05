"""Models by their Hugging Face hub names. Only settings, tokenizers and safetensors are fetched."""

import os
import re
from collections.abc import Iterable
from contextlib import nullcontext
from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path

from pympo.errors import InputError
from pympo.system.progress import is_shown, remark

PREPROCESSOR_FILES = (
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("vocab.json", "vocab.txt", "merges.txt", "bpe.codes", "dict.txt", "normalizer.json"),
    *("tokenizer.model", "spiece.model", "spm.model", "sentencepiece.model", "tekken.json"),
    *("sentencepiece.bpe.model", "source.spm", "target.spm", "target_vocab.json"),
    *("vocab-src.json", "vocab-tgt.json", "entity_vocab.json"),
    *("preprocessor_config.json", "processor_config.json", "video_preprocessor_config.json"),
    *("chat_template.jinja", "chat_template.json"),
)
"""What transformers' tokenizers and processors keep beside a model."""

_WEIGHTS = ("model.safetensors*", "model-*.safetensors", "pympo.safetensors")
_FETCHED = ["config.json", "generation_config.json", *_WEIGHTS, *PREPROCESSOR_FILES]
_NAME = re.compile(r"(\w[\w.-]*/)?\w([\w.-]{0,94}\w)?", re.ASCII)
_FILE_SUFFIXES = (".safetensors", ".mpo", ".bin", ".npz", ".pt", ".pth", ".ckpt", ".json", ".txt")
_USUAL_FOLDERS = ("runs", "sweeps", "models", "checkpoints", "out", "output", "outputs")


def may_be_hub_name(name: str) -> bool:
    """Whether it is NAME or OWNER/NAME, and not plainly a path."""
    if not _NAME.fullmatch(name) or name.endswith(_FILE_SUFFIXES) or re.search(r"--|\.\.", name):
        return False
    first = name.partition("/")[0]
    return first not in _USUAL_FOLDERS and not Path(first).exists()


def cached(name: str) -> Path | None:
    """The model's folder in huggingface_hub's cache."""
    if not (may_be_hub_name(name) and find_spec("huggingface_hub")):
        return None
    from huggingface_hub import try_to_load_from_cache

    config = try_to_load_from_cache(name, "config.json")
    return Path(config).parent if isinstance(config, str) else None


def fetch(name: str, local_names: Iterable[str]) -> Path:
    """The model's folder in the cache, brought up to date if the hub may be asked and answers.

    A name that looks like a slip for one of `local_names` never leaves the machine.
    """
    nothing = f"There is no model at {name}"
    folder = cached(name)
    if not folder and (meant := get_close_matches(name.partition("/")[0], local_names, 1, 0.8)):
        raise InputError(
            f"{nothing}; did you mean {meant[0]}? A model of the hub goes by OWNER/NAME."
        )
    if not find_spec("huggingface_hub"):
        raise InputError(f'{nothing}, and hub names need the extra hf: pip install ".[hf]"')
    if switch := _offline_switch():
        if folder:
            return folder
        raise InputError(
            f"{nothing} or in the Hugging Face cache, and {switch} forbids a download; "
            "check the name, or unset that."
        )
    from huggingface_hub import errors, snapshot_download, utils

    if not folder:
        remark(f"Fetching {name} from the Hugging Face hub.")
    try:
        with nullcontext() if is_shown() and not folder else utils.disable_progress_bars():
            return Path(snapshot_download(name, allow_patterns=_FETCHED))
    except Exception as error:  # its HTTP library's errors have no base in common with its own
        if folder:
            return folder
        if isinstance(error, errors.GatedRepoError):
            problem = "its owner on the hub restricts it; ask for access, and run `hf auth login`"
        elif isinstance(error, errors.RepositoryNotFoundError):
            problem = "the hub shows none of that name; check it, or run `hf auth login`"
        else:
            cause = str(error).strip().partition("\n")[0][:120]
            problem = f"the download failed ({cause}); check the connection, or name a folder"
        raise InputError(f"{nothing}, and {problem}.") from error


def _offline_switch() -> str | None:
    for variable in ("PYMPO_OFFLINE", "HF_HUB_OFFLINE"):
        if os.environ.get(variable, "").lower() not in ("", "0", "no", "false", "off"):
            return variable
    return None
