"""What a model file and a Hugging Face folder's weights share.

It is safetensors with a JSON header, and knows tensors only. A kind of weight describes itself by
the names and shapes of its tensors, so a new kind needs no new version.

The header is under the metadata key `pympo`. Beside `version` and the format's own keys, it has
these:

    aliases    Each further name of a shared tensor → the name under which it is stored
    quantised  Each tensor that is stored in 8 bits → the dtype in which it loads
    sha256     Of json.dumps([the other keys, {name: [dtype, shape]}], sort_keys=True), and then of
               the stored tensors' bytes in the order of their names

Version 3 has its tensors joined, as joined.py describes. All other files are still version 2.
"""

import hashlib
import json
import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor, nn

from pympo.errors import InputError, option
from pympo.nn.formats.bands import is_band_coefficients
from pympo.nn.formats.decoding import from_eight_bits
from pympo.store.eight_bits import EightBits, to_eight_bits
from pympo.store.joined import join, split
from pympo.store.migrations import container_lacks_checksum
from pympo.store.records import reading, require_version

_START = re.compile(rb'\{"__metadata__":\{("format":"pt",)?"pympo":')
FORMAT_VERSION, JOINED_VERSION = 2, 3
_FLOATS = {"F16": torch.float16, "BF16": torch.bfloat16, "F32": torch.float32, "F64": torch.float64}
_OTHERS = {"I8": torch.int8, "I16": torch.int16, "I32": torch.int32, "I64": torch.int64}
_OTHERS |= {"U8": torch.uint8, "BOOL": torch.bool, "C64": torch.complex64}
DTYPES = _FLOATS | _OTHERS
_DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}

Packed = tuple[dict[str, Tensor], dict[str, str]]
"""The tensors and the metadata for safetensors to write."""


@dataclass(frozen=True)
class Contents:
    path: Path
    is_verified: bool
    """Whether the file has a checksum, which then matched."""
    settings: dict[str, Any]
    tensors: dict[str, Tensor]
    """The names of a shared tensor all give one object."""

    @contextmanager
    def building(self) -> Iterator[None]:
        """Report contents from which no model can be built. If verified, they are not damaged."""
        try:
            with reading(self.path):
                yield
        except InputError as error:
            if not self.is_verified or error.__cause__ is None:
                raise
            raise InputError(
                f"{self.path} is intact, but makes no model: {str(error.__cause__).rstrip('.')}. "
                "If a later pympo or transformers wrote it, upgrade."
            ) from error


def require_container(path: Path) -> None:
    """Refuse to replace a file unless it is empty or is one of these."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as stream:
            if not _START.match(stream.read(64), 8):
                raise foreign_file(path)


def foreign_file(path: Path) -> InputError:
    return InputError(
        f"{path} is in the way, and pympo replaces only the files that it wrote, even with "
        f"{option('overwrite', True)}; move or delete it, or choose another name."
    )


def require_bits(bits: int | None) -> None:
    if bits not in (None, 8):
        raise InputError(f"{option('bits')} can only be 8; leave it out to keep every bit.")


def dtype_name(name: str, tensor: Tensor) -> str:
    if tensor.dtype not in _DTYPE_NAMES:
        raise InputError(f"{name} is {tensor.dtype}; convert the model with .float() first.")
    return _DTYPE_NAMES[tensor.dtype]


def pack(
    tensors: Mapping[str, Tensor],
    settings: Mapping[str, Any],
    bits: int | None = None,
    only: Collection[Tensor] | None = None,
) -> Packed:
    """`bits` rounds the parameters in `only`, or else all of them, and no buffers."""
    require_bits(bits)
    roundable = {
        t for t in (tensors.values() if only is None else only) if isinstance(t, nn.Parameter)
    }
    first_names: dict[Hashable, str] = {}
    stored: dict[str, Tensor] = {}
    aliases, quantised = {}, {}
    for name, tensor in tensors.items():
        dtype = dtype_name(name, tensor)
        if tensor.is_meta:
            raise InputError(f"{name} is on the meta device; load all of the weights first.")
        if (first := first_names.setdefault(_identity(tensor), name)) != name:
            aliases[name] = first
            continue
        values = tensor.detach().cpu()
        may_round = bits and tensor in roundable and not is_band_coefficients(name)
        if may_round and (parts := to_eight_bits(values)):
            quantised[name] = dtype
            stored.update(zip(_part_names(name), parts, strict=True))
        else:
            stored[name] = values.contiguous()
    _separate(stored)
    return _with_checksum(stored, {**settings, "aliases": aliases, "quantised": quantised})


def with_settings(packed: Packed, settings: Mapping[str, Any]) -> Packed:
    """The same stored tensors under other settings, so that nothing is rounded a second time."""
    stored, old = packed[0], json.loads(packed[1]["pympo"])
    return _with_checksum(
        stored, {**settings, **{k: old.get(k, {}) for k in ("aliases", "quantised")}}
    )


def joined(packed: Packed) -> Packed:
    """The same contents, with a far smaller header."""
    header = json.loads(packed[1]["pympo"]) | {"version": JOINED_VERSION}
    del header["sha256"]
    return _with_checksum(join(packed[0], _DTYPE_NAMES), header)


def _with_checksum(stored: dict[str, Tensor], header: dict[str, Any]) -> Packed:
    header = {"version": FORMAT_VERSION, **header}
    return stored, {"pympo": json.dumps(header | {"sha256": _checksum(header, stored)})}


def unpack(path: Path) -> Contents:
    return contents_of(path, *read_packed(path))


def read_packed(path: Path) -> Packed:
    """What `pack` gave for this file, not yet checked."""
    try:
        with safetensors.safe_open(path, "pt", backend="pread") as file:
            metadata = file.metadata() or {}
            _checked_header(path, metadata)  # before the tensors of what may be another program's
            return read_tensors(path, file), metadata
    except safetensors.SafetensorError as error:
        raise InputError(
            f"{path} is truncated, is damaged or is not a model file; "
            "name a run folder or a whole file that pympo or PicoGPT.jl wrote."
        ) from error


def contents_of(path: Path, stored: dict[str, Tensor], metadata: dict[str, str]) -> Contents:
    """The inverse of `pack`. It uses `stored` up, so that codes are freed as they are expanded."""
    header = _checked_header(path, metadata)
    with reading(path):
        if is_verified := not container_lacks_checksum(header):
            recorded = header.pop("sha256")
            if recorded != _checksum(header, stored):
                raise ValueError("its checksum does not match its weights and settings")
        if header["version"] == JOINED_VERSION:
            stored = split(stored, DTYPES)
        for name, dtype in header.pop("quantised", {}).items():
            codes, groups, channels = map(stored.pop, _part_names(name))
            stored[name] = from_eight_bits(codes, groups, channels, _FLOATS[dtype])
        stored |= {name: stored[first] for name, first in header.pop("aliases", {}).items()}
    del header["version"]
    return Contents(path, is_verified, header, stored)


def read_tensors(path: Path, file: Any) -> dict[str, Tensor]:
    """The tensors of a file opened with `backend="pread"`.

    A mapped file's tensors would change if it were overwritten, and copies double the memory.
    """
    names: Collection[str] = file.keys()
    with reading(path):
        for name in names:
            if (dtype := file.get_slice(name).get_dtype()) not in _DTYPE_NAMES.values():
                raise ValueError(f"{name!r} has the dtype {dtype}, which pympo never writes")
    return {name: file.get_tensor(name) for name in names}


def read_header(path: Path) -> dict[str, Any]:
    """The header alone and unchecked. It is empty if the file is no container."""
    with suppress(safetensors.SafetensorError, OSError, ValueError, TypeError, KeyError):
        return dict(json.loads((safetensors.safe_open(path, "pt").metadata() or {})["pympo"]))
    return {}


def _checked_header(path: Path, metadata: dict[str, str]) -> dict[str, Any]:
    if "pympo" not in metadata:
        raise InputError(
            f"{path} is another program's safetensors file, or is damaged; name a pympo model."
        )
    with reading(path):
        header = json.loads(metadata["pympo"])
        version = header["version"]
    require_version(path, version, JOINED_VERSION)
    return header


def _checksum(header: Mapping[str, Any], stored: Mapping[str, Tensor]) -> str:
    index = {name: [_DTYPE_NAMES[t.dtype], list(t.shape)] for name, t in stored.items()}
    digest = hashlib.sha256(json.dumps([header, index], sort_keys=True).encode())
    for name in sorted(stored):
        if stored[name].numel():
            digest.update(stored[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _identity(tensor: Tensor) -> Hashable:
    """Equal for tensors that are the same numbers in memory."""
    place = tensor.data_ptr() if tensor.numel() else id(tensor)
    return tensor.device, place, tensor.dtype, tensor.shape, tensor.stride()


def _separate(stored: dict[str, Tensor]) -> None:
    """Copy the tensors that are views of one block of memory, which safetensors refuses."""
    seen = set()
    for name, tensor in stored.items():
        storage = tensor.untyped_storage()
        if storage.data_ptr() in seen or storage.nbytes() != tensor.nbytes:
            stored[name] = tensor.clone()
        seen.add(storage.data_ptr())


def _part_names(name: str) -> list[str]:
    return [f"{name}/{part}" for part in EightBits._fields]
