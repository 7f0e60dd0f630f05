"""Fetching Tiny Shakespeare once."""

import hashlib
import os
import threading
from contextlib import suppress
from http.client import HTTPException
from queue import Empty, SimpleQueue
from urllib.request import urlopen

from pympo.errors import PympoError, option
from pympo.system.atomic import write_atomically
from pympo.system.locations import cache_folder

SHAKESPEARE_URL = (
    "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt"
)
SHAKESPEARE_SHA256 = "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed"

_PATIENCE_SECONDS = 5.0  # for each chunk
_CHUNK_BYTES = 2**16
_MOST_CHUNKS = 32  # about twice the corpus


class Unavailable(PympoError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"Tiny Shakespeare cannot be had: {reason}. "
            f"Set PYMPO_SHAKESPEARE to a local copy, or name another text with {option('data')}."
        )


def is_offline(switch: str = "PYMPO_OFFLINE") -> bool:
    return os.environ.get(switch, "").strip().lower() not in ("", "0", "no", "false", "off")


def fetch_shakespeare() -> bytes:
    """The corpus from the cache, or else downloaded into it. Either way its hash is checked."""
    cached = cache_folder() / "tinyshakespeare.txt"
    if cached.is_file() and _is_shakespeare(data := cached.read_bytes()):
        return data
    if is_offline():
        raise Unavailable("it is not cached, and PYMPO_OFFLINE is set")
    url = os.environ.get("PYMPO_SHAKESPEARE_URL") or SHAKESPEARE_URL
    data = _download(url)
    if not _is_shakespeare(data):
        raise Unavailable(f"the reply from {url} is cut off or corrupt (its SHA-256 differs)")
    with suppress(PympoError):  # a read-only cache costs a download, not the run
        write_atomically(cached, data)
    return data


def _is_shakespeare(data: bytes) -> bool:
    return hashlib.sha256(data).hexdigest() == SHAKESPEARE_SHA256


def _download(url: str) -> bytes:
    """Read in a thread: a socket's timeout covers neither a name look-up nor a trickling reply."""
    arrivals: SimpleQueue[bytes | Exception] = SimpleQueue()

    def read() -> None:
        try:
            with urlopen(url, timeout=2 * _PATIENCE_SECONDS) as reply:
                for _ in range(_MOST_CHUNKS):
                    arrivals.put(reply.read(_CHUNK_BYTES))
        except (OSError, HTTPException, ValueError) as error:
            arrivals.put(error)

    threading.Thread(target=read, daemon=True).start()
    data = b""
    for _ in range(_MOST_CHUNKS):
        try:
            arrival = arrivals.get(timeout=_PATIENCE_SECONDS)
        except Empty:
            raise Unavailable(f"{url} does not answer") from None
        if isinstance(arrival, Exception):
            raise Unavailable(f"{url} failed ({getattr(arrival, 'reason', arrival)})")
        data += arrival
    return data
