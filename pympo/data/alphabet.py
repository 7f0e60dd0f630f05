"""Characters as tokens."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pympo.errors import InputError


def code_points(text: str) -> np.ndarray:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), dtype="<u4")


@dataclass(frozen=True)
class Alphabet:
    """Token i is `characters[i]`. Ids start at 0 here, and at 1 in Julia."""

    characters: str

    def __post_init__(self) -> None:
        if not isinstance(self.characters, str) or len(set(self.characters)) < len(self):
            raise InputError("An alphabet must be a string that holds each character once.")

    def __len__(self) -> int:
        return len(self.characters)

    def encode(self, text: str) -> Tensor:
        """The int64 ids of a text, shaped (length,)."""
        ids = self._ids[code_points(text)]
        if (ids < 0).any():
            self.require(text)
        return torch.from_numpy(ids).long()

    def decode(self, ids: Tensor | Iterable[int]) -> str:
        return "".join(self.characters[i] for i in ids)

    def require(self, text: str, what: str = "The text") -> None:
        """Refuse a text with characters that are not in the alphabet."""
        if unknown := sorted(set(text) - set(self.characters)):
            listed = ", ".join(f"{c!r} (U+{ord(c):04X})" for c in unknown[:5])
            more = f" and {len(unknown) - 5} more" if len(unknown) > 5 else ""
            raise InputError(
                f"{what} has characters outside the model's alphabet: {listed}{more}. "
                "Remove them, or train a model on text that has them."
            )

    @cached_property
    def _ids(self) -> np.ndarray:
        """Code point → id, or −1."""
        ids = np.full(sys.maxunicode + 1, -1, dtype=np.int16)
        ids[code_points(self.characters)] = np.arange(len(self))
        return ids
