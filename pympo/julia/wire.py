"""The messages between pympo and its Julia worker; julia/bridge/serve.jl is the other end.

A value is a tag byte, an Int64 rank, that many Int64 sizes, and the content, in native byte order:
`s` UTF-8 text; `l` a list of values; `i` and `f` an Int64 or Float64 array in column-major order,
or a number if the rank is 0.
"""

import struct
from math import prod
from typing import IO, Any

import numpy as np

_DTYPES = {b"i": np.int64, b"f": np.float64}


def encode(value: Any) -> bytes:
    if isinstance(value, str):
        text = value.encode(errors="surrogateescape")
        return _header(b"s", len(text)) + text
    if isinstance(value, list):
        return _header(b"l", len(value)) + b"".join(map(encode, value))
    array = np.asarray(value)
    tag = b"i" if array.dtype.kind in "iu" else b"f"
    return _header(tag, *array.shape) + array.astype(_DTYPES[tag]).tobytes("F")


def receive(stream: IO[bytes]) -> Any:
    """The next value. Raises EOFError if the stream ends or holds something else."""
    tag = _read(stream, 1)
    if tag not in b"slif":
        raise EOFError
    (rank,) = struct.unpack("q", _read(stream, 8))
    shape = struct.unpack(f"{rank}q", _read(stream, 8 * rank))
    if tag == b"s":
        return _read(stream, *shape).decode(errors="surrogateescape")
    if tag == b"l":
        return [receive(stream) for _ in range(*shape)]
    array = np.frombuffer(bytearray(_read(stream, 8 * prod(shape))), _DTYPES[tag])
    return array.reshape(shape, order="F") if shape else array.item()


def _header(tag: bytes, *shape: int) -> bytes:
    return tag + struct.pack(f"{1 + len(shape)}q", len(shape), *shape)


def _read(stream: IO[bytes], count: int) -> bytes:
    data = stream.read(count)
    if len(data) < count:
        raise EOFError
    return data
