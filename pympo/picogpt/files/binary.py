"""What PICOGPT1 and MPO files are made of: little-endian Int64s, text and column-major arrays."""

from dataclasses import astuple
from math import prod

import numpy as np

from pympo.data.alphabet import Alphabet
from pympo.errors import InputError, option
from pympo.picogpt.config import GPTConfig


def encode_integers(*integers: int) -> bytes:
    return np.array(integers, "<i8").tobytes()


def encode_config(config: GPTConfig) -> bytes:
    """V, D, H, L, T, F."""
    return encode_integers(*astuple(config))


def encode_alphabet(alphabet: Alphabet) -> bytes:
    try:
        text = alphabet.characters.encode()
    except UnicodeEncodeError:
        raise InputError(
            "The alphabet holds a lone surrogate, which UTF-8 cannot store; "
            f"use {option('format', 'npz')}."
        ) from None
    return encode_integers(len(text)) + text


class Reader:
    """Checks every size against what is left of the file before allocating. Raises ValueError."""

    def __init__(self, content: bytes, start: int) -> None:
        self._rest = memoryview(content)[start:]

    def array(self, dtype: str, *shape: int) -> np.ndarray:
        size = np.dtype(dtype).itemsize * prod(shape)
        if min(shape) < 0 or size > len(self._rest):
            raise ValueError(f"it ends before an array of shape {shape}, so it may be truncated")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return np.frombuffer(taken, dtype).reshape(shape, order="F")

    def integers(self, count: int) -> list[int]:
        return self.array("<i8", count).tolist()

    def integer(self) -> int:
        return self.integers(1)[0]

    def config(self) -> GPTConfig:
        sizes = self.integers(6)
        if min(sizes) < 1:
            raise ValueError(f"its sizes V, D, H, L, T, F are {sizes}, and all must be positive")
        return GPTConfig(*sizes)

    def alphabet(self, size: int) -> Alphabet:
        length = self.integer()
        if not size <= length <= 4 * size:
            raise ValueError(f"{length} bytes cannot be an alphabet of {size} characters")
        return Alphabet(self.array("u1", length).tobytes().decode())

    def require_end(self) -> None:
        if self._rest:
            raise ValueError(f"{len(self._rest):,} bytes follow its last array")
