"""The errors that pympo raises on purpose. Each message names the cause and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec


class PympoError(Exception):
    """The base of every error that pympo raises on purpose, such as a full disk or a diverged run.

    The command line reports it as one line, without a traceback.

    Attributes:
        args: One string, which names the cause and the remedy.

    Example:
        >>> import pympo
        >>> try:
        ...     pympo.GPTConfig(layers=0)
        ... except pympo.PympoError as error:
        ...     print(error)
        layers must be a whole number from 1 up, not 0.
    """


class InputError(PympoError, ValueError):
    """An argument, a text or a file that pympo cannot use. It is also a `ValueError`.

    Attributes:
        args: One string, which names the cause and the remedy.

    Example:
        >>> import pympo
        >>> try:
        ...     pympo.GPTConfig(width=10, heads=4)
        ... except ValueError as error:
        ...     print(type(error).__name__)
        InputError
    """


def require_extra(extra: str, job: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise PympoError(f'{job} needs the extra {extra}: pip install ".[{extra}]"')


def is_out_of_memory(error: BaseException) -> bool:
    """torch raises a RuntimeError, in other words on a GPU, on a POSIX system and on Windows."""
    wordings = ("out of memory", "can't allocate memory", "not enough memory")
    says_so = isinstance(error, RuntimeError) and any(words in str(error) for words in wordings)
    return says_so or isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"


_on_command_line = ContextVar("on_command_line", default=False)
_FLAGS = {"overwrite": "force", "path": "out", "start_from": "from", "targets": "target"}


def option(name: str, value: object = None) -> str:
    """An argument as the user would write it, for a message.

    In Python that is `top_k`, `top_k=5` or `resume=True`; in a command, `--top-k`, `--top-k 5` or
    `--resume`. Call it when the message is made, not when a module is imported.
    """
    if not _on_command_line.get():
        return name if value is None else f"{name}={value!r}"
    flag = _FLAGS.get(name, name).replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    return f"--{flag} {value}"


def on_command_line() -> bool:
    return _on_command_line.get()


@contextmanager
def options_as_flags() -> Iterator[None]:
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)
