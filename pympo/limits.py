"""The largest things that pympo accepts. Each is checked before memory is allocated for it."""

from pympo.errors import InputError

CORPUS_BYTES = 1_000_000_000
ALPHABET = 32_768
"""Distinct characters. Token ids then fit in an int16."""
CLIP_SECONDS = 3 * 3_600
"""Of one file of speech. In stereo at 48 kHz, it then takes 4 GB while it is read."""
CONTEXT = 65_536
LAYERS = 1_024
DENSE_PARAMETERS = 1_000_000_000
"""Of a PicoGPT with its MPO layers counted as dense ones, which is its size in PicoGPT.jl."""
TOKENS_PER_STEP = 2**24
THREADS = 1_024
SITES = 12
"""Of stated modes. A matrix is then a tensor of 24 dimensions, and CUDA copies at most 25."""


def require_at_most(limit: int, value: int, what: str, remedy: str) -> None:
    if value > limit:
        raise InputError(f"{what} is {value:,}, and the limit is {limit:,}; {remedy}.")
