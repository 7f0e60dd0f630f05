"""Julia's own process, so that a crash or a hang cannot take this one with it."""

import re
import signal
import subprocess
import sys
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from threading import Thread
from typing import IO, Any, Self

from pympo.errors import PympoError, option
from pympo.julia import wire
from pympo.julia.watchdog import kill_tree

_TICK_SECONDS = 0.2  # Windows delivers Ctrl-C only between waits
_DYING_SECONDS = 5
_STACK_TRACE = r"Stacktrace|Traceback|in expression|unknown function|\S+ at \S+"
_WATCHDOG = Path(__file__).with_name("watchdog.py")
_WINDOWS_CRASHES = {
    0xC0000005: "an access violation",
    0xC00000FD: "a stack overflow",
    0xC0000135: "a missing DLL",
    0xC0000409: "an abort",
}


class JuliaError(PympoError):
    """Julia is missing, raised an error, crashed or hung."""

    output = ""
    """What the worker printed during the call that ended it."""


class Julia:
    """A worker that answers calls to julia/bridge/functions.jl, each within `timeout` seconds.

    `listen` is given each line that the worker prints while a call is under way.
    """

    def __init__(
        self,
        transport: str,
        command: Sequence[str],
        environment: Mapping[str, str],
        timeout: float,
        listen: Callable[[str], None] = lambda line: None,
    ) -> None:
        self.transport, self.timeout, self._listen = transport, timeout, listen
        self.fallback: str | None = None
        """Why `auto` did not take juliacall."""
        self._failure = ""
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment,
            start_new_session=sys.platform != "win32",
        )
        watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", _WATCHDOG, str(self._process.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=sys.platform != "win32",
        )
        self._stop = weakref.finalize(self, _stop, self._process, watchdog)
        self._printed: list[str] = []
        self._heard = 0
        self._log_closed = _in_thread(_collect, self._process.stderr, self._printed)
        self.version: str = self.call("version")

    def call(self, function: str, *arguments: Any) -> Any:
        """Arguments are strings, numbers, and arrays or tuples of numbers; indices are kept."""
        if self._failure:
            raise JuliaError(self._failure)
        request, first_line = wire.encode([function, *arguments]), self._heard
        try:
            status, result = self._await(_in_thread(_exchange, self._process, request))
        except TimeoutError:
            self._failure = (
                f"Julia gave no answer in {self.timeout:g} s; allow more with {option('timeout')}."
            )
        except (EOFError, OSError):
            self._failure = self._last_words(first_line)
        except BaseException:  # after Ctrl-C, the reply would be taken for that of the next call
            self.close()
            raise
        if self._failure:
            self.close()
            error = JuliaError(self._failure)
            error.output = "\n".join(self._printed[first_line:])
            raise error
        if status == "error":
            raise JuliaError(f"Julia raised {result.strip().splitlines()[0]}")
        return result

    def close(self) -> None:
        self._failure = self._failure or "Julia has been closed; start it again."
        self._stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _await(self, reply: Future[Any]) -> Any:
        deadline = time.monotonic() + self.timeout
        while not reply.done() and time.monotonic() < deadline:
            wait([reply], _TICK_SECONDS)
            self._relay()
        return reply.result(timeout=0)

    def _relay(self) -> None:
        for line in self._printed[self._heard :]:
            self._heard += 1
            self._listen(line)

    def _last_words(self, first_line: int) -> str:
        """How the worker ended, and the lines of its output most likely to name the cause."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_DYING_SECONDS)
        status = self._process.returncode
        self._stop()
        wait([self._log_closed], _DYING_SECONDS)
        self._relay()
        lines = self._printed[first_line:]
        return f"Julia {describe_exit(status)}: {_cause(lines) or 'it printed nothing'}"


def _cause(lines: list[str]) -> str:
    """The first error's lines up to its stack trace, as one line; or else the last line."""
    for start, line in enumerate(lines):
        if re.match(r"ERROR|fatal|\[?\w*\]? ?signal", line):
            later = lines[start + 1 : start + 4]
            details = takewhile(lambda each: not re.match(_STACK_TRACE, each), later)
            return " ".join(each.strip() for each in (line, *details))[:600]
    return "".join(lines[-1:]).strip()[:600]


def describe_exit(status: int | None) -> str:
    """Names a signal, since an embedded Julia may die of one without a word."""
    if status is None:
        return "sent something that is no reply"
    if status in _WINDOWS_CRASHES:
        return f"stopped with exit status 0x{status:X} ({_WINDOWS_CRASHES[status]})"
    with suppress(ValueError):
        return f"stopped with exit status {status} ({signal.Signals(-status).name})"
    return f"stopped with exit status {status}"


def _in_thread(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Unlike an executor's, this thread does not hold up Python's exit while it waits on a pipe."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


def _exchange(process: subprocess.Popen[bytes], request: bytes) -> Any:
    assert process.stdin and process.stdout
    process.stdin.write(request)
    process.stdin.flush()
    return wire.receive(process.stdout)


def _collect(stream: IO[bytes], lines: list[str]) -> None:
    with stream:
        for line in stream:
            if line.strip():
                lines.append(line.decode(errors="replace").rstrip())


def _stop(process: subprocess.Popen[bytes], watchdog: subprocess.Popen[bytes]) -> None:
    if process.returncode is None:
        kill_tree(process.pid)
        process.kill()
    watchdog.kill()  # before the worker is reaped, after which another process may get its id
    for child in (watchdog, process):
        child.wait()
        for stream in filter(None, (child.stdin, child.stdout)):
            with suppress(OSError):
                stream.close()
