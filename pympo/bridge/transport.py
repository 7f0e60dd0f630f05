"""Calling the functions of julia/bridge/functions.jl, through juliacall or a `julia` program.

Either way Julia lives in one long-lived child process, so that a crash or a hang cannot take this
one with it. The transports differ only in the command that starts the child.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from pympo.bridge import JULIA_PACKAGE, wire
from pympo.errors import PympoError
from pympo.text.download import is_offline

FUNCTIONS = JULIA_PACKAGE / "bridge" / "functions.jl"
_OLDEST_JULIA_OF_JULIACALL = (1, 10)


class JuliaError(PympoError):
    """Julia is missing, raised an error, crashed or hung."""


def start_julia(transport: str, timeout: float, functions: Path = FUNCTIONS) -> "Julia":
    """A running Julia. `auto` is juliacall where that starts, and otherwise the `julia` program."""
    failures = []
    for name in ("juliacall", "subprocess") if transport == "auto" else (transport,):
        try:
            environment = dict(os.environ)
            if name == "juliacall":
                command = [sys.executable, "-P", "-m", "pympo.bridge.juliacall_worker"]
                if is_offline() or (transport == "auto" and _julia_is_old()):
                    environment["PYTHON_JULIAPKG_OFFLINE"] = "yes"
            elif program := shutil.which("julia"):
                server = JULIA_PACKAGE / "bridge" / "serve.jl"
                command = [program, "--startup-file=no", "--color=no", str(server)]
            else:
                raise JuliaError("there is no `julia` program on PATH")
            return Julia(name, [*command, str(functions)], environment, timeout)
        except (JuliaError, OSError) as error:
            failures.append(f"{name}: {str(error).rstrip('.')}")
    raise JuliaError(
        f"Cannot start Julia ({'; '.join(failures)}). Install it from https://julialang.org: "
        "the subprocess transport needs 1.5 or newer, and juliacall 1.10."
    )


def _julia_is_old() -> bool:
    """Whether juliacall would pass over the installed Julia and download a second one."""
    try:
        banner = subprocess.run(["julia", "--version"], capture_output=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return False
    version = re.search(rb"(\d+)\.(\d+)", banner)
    return version is not None and tuple(map(int, version.groups())) < _OLDEST_JULIA_OF_JULIACALL


class Julia:
    """A worker process. Use it in a `with` block; each call may take `timeout` seconds."""

    def __init__(
        self, transport: str, command: list[str], environment: dict[str, str], timeout: float
    ) -> None:
        self.transport, self.timeout = transport, timeout
        self._failure = ""
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (close() closes it)
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment,
            start_new_session=True,
        )
        self.version: str = self.call("version")

    def call(self, function: str, *arguments: Any) -> Any:
        """Arguments are strings, numbers, and arrays or tuples of numbers; indices are kept."""
        if self._failure:
            raise JuliaError(self._failure)
        request = wire.encode([function, *arguments])
        assert self._process.stdin and self._process.stdout
        watchdog = threading.Timer(self.timeout, self._give_up)
        watchdog.start()
        try:
            self._process.stdin.write(request)
            self._process.stdin.flush()
            status, result = wire.receive(self._process.stdout)
        except (EOFError, OSError):
            watchdog.cancel()
            self._failure = self._failure or self._last_words()
            self.close()
            raise JuliaError(self._failure) from None
        except BaseException:  # after Ctrl-C, the reply would be taken for that of the next call
            self.close()
            raise
        finally:
            watchdog.cancel()
        if status == "error":
            raise JuliaError(f"Julia raised {result.strip().splitlines()[0]}")
        return result

    def close(self) -> None:
        self._failure = self._failure or "Julia has been closed; start it again."
        self._kill()
        self._process.wait()
        for stream in filter(None, (self._process.stdin, self._process.stdout, self._log)):
            with suppress(OSError):
                stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _give_up(self) -> None:
        self._failure = f"Julia gave no answer in {self.timeout:g} s; allow more with --timeout."
        self._kill()

    def _kill(self) -> None:
        if sys.platform == "win32":
            self._process.kill()
        elif self._process.returncode is None:
            with suppress(OSError):  # the whole group: `julia` may be a launcher
                os.killpg(self._process.pid, signal.SIGKILL)

    def _last_words(self) -> str:
        """The exit status, and the line of the worker's output most likely to name the cause."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        causes = [line for line in lines if re.match(r"ERROR|fatal|\[?\w*\]? ?signal", line)]
        cause = (causes[:1] or lines[-1:] or ["it printed nothing"])[0]
        return f"Julia stopped with exit status {self._process.returncode}: {cause.strip()[:300]}"
