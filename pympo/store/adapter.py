"""A model with an adapter, stored without the tensors that its base model has.

It is the container that would hold the whole model, less those tensors, and with the key `adapter`,
which is an `AdapterRecord`. Tensors are matched by their values. So whatever else has changed since
the base was loaded, such as a new head, is stored too.
"""

import glob
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pympo.errors import InputError, PympoError
from pympo.nn.adapters import freeze_base
from pympo.nn.discovery import digest_of
from pympo.nn.formats.adapted import adapted_in
from pympo.store import migrations
from pympo.store.container import DTYPES, Contents, dtype_name, read_header
from pympo.store.names import FOLDER_WEIGHTS, MODEL_FILE
from pympo.store.records import from_json, require_version
from pympo.system.locations import likely_paths, remember_location
from pympo.system.progress import warn

ADAPTER_VERSION = 2
KEY = "adapter"
Tensors = dict[str, Tensor]
_NOTABLE_SHARE = 0.05  # of the base's bytes
_MOST_WILDCARDS = 2  # more could search a whole disk


class BaseTensorRef(NamedTuple):
    """How to make a tensor from one of the base's."""

    source: str
    transposed: bool
    dtype: str

    def resolve(self, base: Mapping[str, Tensor]) -> Tensor:
        tensor = base[self.source].detach()
        return (tensor.T if self.transposed else tensor).to(DTYPES[self.dtype]).contiguous()


class Base(NamedTuple):
    path: Path
    name: str
    """Of a shipped model or on the hub, which holds on any machine; or else the absolute path."""
    revision: str | None = None
    """On the hub."""


@dataclass(frozen=True)
class AdapterRecord:
    version: int
    base: str
    """The name of a shipped model, on the hub, or of a local base's own file or folder."""
    revision: str | None
    relative: str | None
    """A local base's path from the folder of the adapter's weights, as a glob pattern.

    It has * for each folder on the way, so that it names none.
    """
    sha256: str
    """Of the bytes of the tensors that come from the base, in the order of their names."""
    loans: dict[str, BaseTensorRef]
    """For each tensor that is left out, where the base has it."""
    trainable: list[str]
    """The parameters that train beside the adapter's own."""

    def local_paths(self, folder: Path) -> list[Path]:
        """Where a local base may be, for an adapter in `folder`."""
        folder, relative = folder.resolve(), self.relative or ""
        matches = sorted(glob.glob(relative, root_dir=folder, include_hidden=True))  # noqa: PTH207
        beside = [folder / self.base, folder.parent / self.base]
        return likely_paths(self.sha256, [*(folder / match for match in matches), *beside])


class BaseTensors(NamedTuple):
    """The tensors that an adapter's file leaves out, and where its base was found."""

    tensors: Tensors
    path: Path
    trainable: list[str]


def without_base(
    model: nn.Module,
    state: Mapping[str, Tensor],
    base: Base | None,
    read: Callable[[Path], nn.Module],
    folder: Path,
) -> tuple[Tensors, dict[str, Any]]:
    """The tensors and the settings to store in `folder`. A model without a base stays whole."""
    if not adapted_in(model):
        return dict(state), {}
    if base is None:
        warn(
            "The whole model is saved with its adapter, since the model that it was loaded from is "
            "unknown or gone. To save the adapter alone, add it to a model that pympo.load opened."
        )
        return dict(state), {}
    theirs = read(base.path).state_dict(keep_vars=True)
    trained = {n for n, p in model.named_parameters(remove_duplicate=False) if p.requires_grad}
    updates = tuple(f"{name}.update" for name in adapted_in(model))
    others = {name: t for name, t in state.items() if not name.startswith(updates)}
    frozen = {name: t for name, t in others.items() if name not in trained}
    refs = match_base_tensors(frozen, theirs)
    changed = sum(t.nbytes for name, t in frozen.items() if name not in refs)
    if changed > _NOTABLE_SHARE * sum(tensor.nbytes for tensor in theirs.values()):
        warn(
            f"{changed:,} bytes of frozen weights are not those of {base.name}, and are saved with "
            "the adapter. To avoid that, save the changed model, load it, and add the adapter then."
        )
    digest = digest_of(state[name] for name in sorted(refs))
    base_name, relative = base.name, None
    if Path(base.name).is_absolute():
        base_name, relative = base.path.resolve().name, _pattern_for(base.path, folder)
        remember_location(digest, [str(base.path.resolve())])
    trainable = sorted(trained & others.keys())
    record = AdapterRecord(
        ADAPTER_VERSION, base_name, base.revision, relative, digest, refs, trainable
    )
    return {name: t for name, t in state.items() if name not in refs}, {KEY: asdict(record)}


def _pattern_for(base: Path, folder: Path) -> str:
    """`AdapterRecord.relative`, such as ../../*/base for models/base from adapters/first."""
    base, way = base.resolve(), []
    with suppress(ValueError):  # on Windows, another drive
        parts = Path(os.path.relpath(base.parent, folder.resolve())).parts
        way = [part if part == ".." else "*" for part in parts]
    return "/".join([*(way if way.count("*") <= _MOST_WILDCARDS else ()), glob.escape(base.name)])


def match_base_tensors(
    ours: Mapping[str, Tensor], base: Mapping[str, Tensor]
) -> dict[str, BaseTensorRef]:
    """Find those of our tensors that the base has too, by their values.

    Each of the base's is matched once, so that only tensors that were tied are tied after loading.
    """
    unused: dict[tuple[int, ...], dict[int, str]] = defaultdict(dict)
    for name, tensor in base.items():
        unused[tuple(sorted(tensor.shape))].setdefault(id(tensor), name)
    found: dict[tuple[object, ...], BaseTensorRef | None] = {}
    refs = {}
    for name, tensor in ours.items():
        memory = tensor.data_ptr(), tensor.shape, tensor.dtype
        if memory not in found and tensor.numel() and not tensor.is_meta:
            sources = unused[tuple(sorted(tensor.shape))]
            found[memory] = ref = next(_matches(tensor, sources.values(), base), None)
            if ref:
                del sources[id(base[ref.source])]
        if ref := found.get(memory):
            refs[name] = ref
    return refs


def _matches(
    tensor: Tensor, sources: Iterable[str], base: Mapping[str, Tensor]
) -> Iterator[BaseTensorRef]:
    values = tensor.detach().cpu()
    corner = (slice(4),) * values.ndim
    for source in sources:
        for transposed in (False, True) if values.ndim == 2 else (False,):
            theirs = base[source].detach().T if transposed else base[source].detach()
            if theirs.shape == values.shape and all(
                _same_bytes(values[part], theirs[part].to(values.dtype)) for part in (corner, ...)
            ):
                yield BaseTensorRef(source, transposed, dtype_name(source, values))


def _same_bytes(a: Tensor, b: Tensor) -> bool:
    """Stricter than `torch.equal`, for which −0 is 0."""
    return torch.equal(*(t.contiguous().flatten().view(torch.uint8) for t in (a, b)))


def load_base_tensors(
    contents: Contents,
    candidates: Callable[[AdapterRecord], Iterable[Path]],
    read: Callable[[Path], nn.Module],
) -> BaseTensors | None:
    """Load the tensors that an adapter leaves out, from the first candidate base that has them.

    Return None if the file holds a whole model.
    """
    if KEY not in contents.settings:
        return None
    with contents.building():
        version = contents.settings[KEY]["version"]
    require_version(contents.path, version, ADAPTER_VERSION)
    with contents.building():
        record = from_json(AdapterRecord, migrations.adapter_record(contents.settings[KEY]))
    problem = "which cannot be found"
    try:
        for path in candidates(record):
            problem = f"and the weights at {path} are not the ones that it was trained on"
            try:
                tensors = None if base_named_in(path) else _referenced_tensors(record, read(path))
            except InputError as error:
                problem = f"and {path} does not open ({str(error).rstrip('.')})"
                continue
            if tensors is not None:
                if record.relative:
                    remember_location(record.sha256, [str(path.resolve())])
                return BaseTensors(tensors, path, record.trainable)
    except PympoError as error:
        raise InputError(f"Cannot open the base of the adapter {contents.path}. {error}") from None
    raise InputError(
        f"{contents.path} is an adapter for {record.base}, {problem}; put the original beside the "
        "adapter, or name a copy of it with pympo.load(..., base=)."
    )


def restore_adapter(model: nn.Module, from_base: BaseTensors | None) -> None:
    """Let a model that has just been built remember its base, and train what it trained before."""
    if adapted_in(model):
        freeze_base(model)
    if from_base:
        vars(model)["adapter_base"] = from_base.path
        for name, parameter in model.named_parameters():
            parameter.requires_grad |= name in from_base.trainable


def _referenced_tensors(record: AdapterRecord, base: nn.Module) -> Tensors | None:
    state = base.state_dict()
    try:
        made = {ref: ref.resolve(state) for ref in set(record.loans.values())}
    except (KeyError, RuntimeError):
        return None
    tensors = {name: made[ref] for name, ref in sorted(record.loans.items())}
    return tensors if digest_of(tensors.values()) == record.sha256 else None


def base_named_in(path: Path) -> str | None:
    """The name of the base, if the model's file or folder holds an adapter alone."""
    in_folder = [path / MODEL_FILE, path / FOLDER_WEIGHTS]
    for file in in_folder if path.is_dir() else [path]:
        with suppress(TypeError, KeyError):
            return str(read_header(file)[KEY]["base"])
    return None


def refuse_overwriting_base(path: Path, base: Base | None) -> None:
    """An adapter is useless without its base, so nothing made from it may replace that."""
    if base is not None and path.resolve() == base.path.resolve():
        raise InputError(
            f"{path} holds the model that the adapter adds to, and would be lost; "
            "choose another name."
        )
