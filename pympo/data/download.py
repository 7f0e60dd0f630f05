"""Downloading Tiny Shakespeare into the cache."""

import hashlib
import logging
import os
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from pympo.errors import PympoError, option
from pympo.system.atomic import write_atomically
from pympo.system.locations import cache_folder

SHAKESPEARE_URL = (
    "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt"
)
SHAKESPEARE_SHA256 = "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed"
_TIMEOUT_SECONDS = 5.0


class Unavailable(PympoError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"Tiny Shakespeare is not available: {reason}. "
            f"Set PYMPO_SHAKESPEARE to a local copy, or name another text with {option('data')}."
        )


def is_offline(switch: str = "PYMPO_OFFLINE") -> bool:
    return os.environ.get(switch, "").strip().lower() not in ("", "0", "no", "false", "off")


def is_shakespeare(data: bytes) -> bool:
    return hashlib.sha256(data).hexdigest() == SHAKESPEARE_SHA256


def fetch_shakespeare() -> bytes:
    """Return the corpus from the cache, after downloading it if it is missing or corrupt."""
    cached = cache_folder() / "tinyshakespeare.txt"
    if cached.is_file() and is_shakespeare(data := cached.read_bytes()):
        return data
    if is_offline():
        raise Unavailable("it is not cached, and PYMPO_OFFLINE is set")
    data = _download(os.environ.get("PYMPO_SHAKESPEARE_URL") or SHAKESPEARE_URL)
    with suppress(PympoError):  # training goes on if the cache is read-only
        write_atomically(cached, data)
    return data


def _download(url: str) -> bytes:
    import pooch

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        with TemporaryDirectory() as folder:
            file = pooch.retrieve(url, SHAKESPEARE_SHA256, path=folder, downloader=downloader)
            return Path(file).read_bytes()
    except OSError as error:
        cause: BaseException = error
        while cause.__context__:  # requests wraps the socket's error in several of its own
            cause = cause.__context__
        raise Unavailable(f"{url} failed ({cause})") from error
    except ValueError as error:
        raise Unavailable(f"the reply from {url} is corrupt (its SHA-256 differs)") from error
    finally:
        logger.setLevel(level)
