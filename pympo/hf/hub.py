"""Models by their Hugging Face hub names. Only settings, tokenizers and safetensors are fetched."""

import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from importlib.util import find_spec
from math import inf
from pathlib import Path
from statistics import fmean
from typing import Any

import safetensors
from torch import nn

from pympo.data.download import is_offline
from pympo.errors import InputError
from pympo.hf.folder_files import (
    CONFIG,
    FETCHED,
    GENERATION_CONFIG,
    PREPROCESSOR_FILES,
    all_weights,
    preprocessor_files,
    readable_weights,
    sentence_files,
)
from pympo.system.progress import is_shown, remark, warn

_NAME = re.compile(r"(\w[\w.-]*/)?\w([\w.-]{0,94}\w)?", re.ASCII)
_FILE_SUFFIXES = (".safetensors", ".mpo", ".bin", ".npz", ".pt", ".pth", ".ckpt", ".json", ".txt")
_USUAL_FOLDERS = ("runs", "sweeps", "models", "checkpoints", "out", "output", "outputs")


def may_be_hub_name(name: str) -> bool:
    """Whether it is NAME or OWNER/NAME, and not plainly a path."""
    if not _NAME.fullmatch(name) or name.endswith(_FILE_SUFFIXES) or re.search(r"--|\.\.", name):
        return False
    first = name.partition("/")[0]
    return first not in _USUAL_FOLDERS and not Path(first).is_dir()


def fetch(
    name: str, local_names: Iterable[str], revision: str | None = None, *, weights: bool = True
) -> Path:
    """The model's folder in the cache, brought up to date if the hub may be asked and answers.

    A name that looks like a typo of one of `local_names` never leaves the machine. Without
    `weights`, only the configs and the tokenizer are fetched.
    """
    nothing = f"There is no model at {name}"
    folder = _cached(name, weights)
    if not folder and (meant := _suggestion(name, local_names)):
        raise InputError(f"{nothing}; did you mean {meant}? A model of the hub goes by OWNER/NAME.")
    if not find_spec("huggingface_hub"):
        raise InputError(f'{nothing}, and hub names need the extra hf: pip install ".[hf]"')
    if switch := next(filter(is_offline, ("PYMPO_OFFLINE", "HF_HUB_OFFLINE")), None):
        if folder:
            return folder
        raise InputError(
            f"{nothing} or in the Hugging Face cache, and {switch} forbids a download; "
            "check the name, or unset that."
        )
    from huggingface_hub import errors, snapshot_download

    if not folder:
        remark(f"Fetching {name} from the Hugging Face hub.")
    try:
        bars = None if is_shown() and not folder else _hidden_bars()
        options: dict[str, Any] = {"revision": revision} if revision else {}
        files = FETCHED if weights else [CONFIG, GENERATION_CONFIG, *PREPROCESSOR_FILES]
        return Path(snapshot_download(name, allow_patterns=files, tqdm_class=bars, **options))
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


def snapshot_of(model: nn.Module, name: str) -> Path | None:
    """The cached revision of the hub's `name` that transformers loaded this model from.

    transformers does not record the revision. Where the cache has several, and their companion
    files differ, it is the one whose weights are nearest to the model's.
    """
    snapshots = _snapshots(name)
    if len(snapshots) > 1 and _companions_differ(snapshots):
        distances = {folder: _distance(model, folder) for folder in snapshots}
        snapshots = [folder for folder in snapshots if distances[folder] == min(distances.values())]
        if _companions_differ(snapshots):
            warn(
                f"Several cached revisions of {name} fit this model, and their tokenizers differ. "
                f"pympo takes {snapshots[0].name[:8]}'s; to choose, pass tokenizer=."
            )
    return snapshots[0] if snapshots else None


def portable_name(folder: Path) -> str:
    """The hub's name for a folder of its cache, which holds on any machine, or else the path."""
    kind, *name = folder.parent.parent.name.split("--")
    is_cached = kind == "models" and name and folder.parent.name == "snapshots"
    return "/".join(name) if is_cached else str(folder.absolute())


def revisions_of(name: str, revision: str | None) -> Iterator[Path]:
    """The folders that may hold this revision of a model, from the cheapest to get."""
    yield from (folder for folder in _snapshots(name) if folder.name == revision)
    if _NAME.fullmatch(name):
        yield fetch(name, ())
        if revision:
            yield fetch(name, (), revision)


def _main_snapshot(name: str) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    config = try_to_load_from_cache(name, CONFIG)
    return Path(config).parent if isinstance(config, str) else None


def _cached(name: str, weights: bool) -> Path | None:
    """The folder of the model's main revision, if its weights, or else its tokenizer, are there."""
    folder = _main_snapshot(name) if find_spec("huggingface_hub") else None
    return (
        folder if folder and (readable_weights if weights else preprocessor_files)(folder) else None
    )


def _snapshots(name: str) -> list[Path]:
    """The folders of the model's cached revisions, main's first."""
    if not (_NAME.fullmatch(name) and find_spec("huggingface_hub")):
        return []
    from huggingface_hub import constants

    repository = Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}")
    folders = sorted(file.parent for file in repository.glob(f"snapshots/*/{CONFIG}"))
    main = _main_snapshot(name) if folders else None
    return sorted(list(filter(all_weights, folders)) or folders, key=lambda each: each != main)


def _companions_differ(folders: list[Path]) -> bool:
    first, *others = (
        {
            file.relative_to(folder): file.read_bytes()
            for file in preprocessor_files(folder) + sentence_files(folder)
        }
        for folder in folders
    )
    return any(other != first for other in others)


def _distance(model: Any, folder: Path) -> float:
    """The mean difference over the first rows of the tensors that the model still shares with it.

    Names are compared without the base model's prefix, which a model with a head adds.
    """
    prefix = f"{model.base_model_prefix}."
    own = {name.removeprefix(prefix): t for name, t in model.named_parameters() if not t.is_meta}
    differences = []
    for path in readable_weights(folder):
        with safetensors.safe_open(path, "pt") as file:
            for name in file.keys():  # noqa: SIM118 (it is no dict)
                ours, theirs = own.get(name.removeprefix(prefix)), file.get_slice(name)
                if ours is not None and ours.ndim and list(ours.shape) == theirs.get_shape():
                    rows = ours.detach()[:8].cpu()
                    differences.append((rows - theirs[: len(rows)].to(rows)).abs().mean().item())
    return fmean(differences) if differences else inf


def _suggestion(name: str, local_names: Iterable[str]) -> str | None:
    """Return the local model of which this name is probably a typo."""
    first, _, rest = name.partition("/")
    near = get_close_matches(first, local_names, cutoff=0.8)
    if rest:
        near = [f"{folder}/{rest}" for folder in near if Path(folder, rest).exists()]
    return near[0] if near else None


def _hidden_bars() -> Any:
    """For one download. The hub's own switch is global, and forgets a user's finer settings."""
    from huggingface_hub.utils import tqdm

    class Hidden(tqdm):
        def __init__(self, *args: Any, **options: Any) -> None:
            super().__init__(*args, **options | {"disable": True})

    return Hidden
