"""Starting Julia through juliacall or a `julia` program, and calling it.

Julia runs in a worker process, so that a crash or a hang cannot stop Python. The two transports
differ only in the command that starts that worker.
"""

import os
import re
import shutil
import signal
import ssl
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

from pympo.data.download import is_offline
from pympo.errors import InputError, PympoError, option
from pympo.julia import JULIA_PACKAGE, wire
from pympo.julia.watchdog import kill_tree
from pympo.system.progress import is_shown, remark, warn

FUNCTIONS = JULIA_PACKAGE / "bridge" / "functions.jl"
TRANSPORTS = ("auto", "juliacall", "subprocess")
_OLDEST_JULIA = (1, 5)
_BANNER_SECONDS = 60
_OPTIMISATION = "1"  # compiling takes most of Julia's time here, and BLAS most of the rest
_TICK_SECONDS = 0.2  # Windows delivers Ctrl-C only between waits
_EXIT_SECONDS = 5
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
            self._failure = self._describe_failure(first_line)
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

    def _describe_failure(self, first_line: int) -> str:
        """How the worker ended, and the lines of its output most likely to name the cause."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_SECONDS)
        status = self._process.returncode
        self._stop()
        wait([self._log_closed], _EXIT_SECONDS)
        self._relay()
        lines = self._printed[first_line:]
        return f"Julia {describe_exit(status)}: {_cause(lines) or 'it printed nothing'}"


def start_julia(
    transport: str, timeout: float, functions: Path = FUNCTIONS, flags: Sequence[str] = ()
) -> Julia:
    """A running Julia. `auto` is juliacall where that starts, and otherwise the `julia` program.

    While that program is usable, `auto` lets juliacall download nothing: which releases juliapkg
    accepts depends even on Python's OpenSSL, and it answers any other by fetching a second Julia.
    `flags` are for the program alone.
    """
    if transport not in TRANSPORTS:
        raise InputError(f"There is no {option('transport', transport)}; choose from {TRANSPORTS}.")
    if not timeout > 0:
        raise InputError(f"{option('timeout')} must be a positive number of seconds.")
    remark("Starting Julia.")
    try:
        program, unusable = _find_program(), ""
    except JuliaError as error:
        program, unusable = "", str(error)
    offline = bool(_offline_setting())
    download_blocked = transport == "auto" and bool(program) and not offline

    failures = {}
    for name in ("juliacall", "subprocess") if transport == "auto" else (transport,):
        try:
            if name == "juliacall":
                return _start_juliacall(functions, timeout, offline or download_blocked)
            if not program:
                raise JuliaError(unusable)
            server = JULIA_PACKAGE / "bridge" / "serve.jl"
            options = ["--startup-file=no", "--color=no", f"--optimize={_OPTIMISATION}", *flags]
            command = [program, *options, str(server), str(functions)]
            julia = Julia(name, command, os.environ, timeout)
        except (JuliaError, OSError) as error:
            failures[name] = str(error).rstrip(".")
            continue
        if failures:
            julia.fallback = _explain_fallback(failures["juliacall"], download_blocked)
            remark(julia.fallback)
        return julia
    causes = "; ".join(f"{name}: {cause}" for name, cause in failures.items())
    if not program:
        remedy = (
            "Install it from https://julialang.org, and put it on PATH: "
            "the subprocess transport needs 1.5 or newer, and juliacall 1.10.3."
        )
    elif "subprocess" in failures:
        remedy = f"Check that {program} starts on its own."
    else:
        remedy = f"Use {option('transport', 'subprocess')}, which runs {program}."
    raise JuliaError(f"Cannot start Julia ({causes}). {remedy}")


def _find_program() -> str:
    """The `julia` on PATH, if the subprocess transport can use it."""
    program = shutil.which("julia")
    if program is None:
        raise JuliaError("there is no `julia` program on PATH")
    try:
        banner = subprocess.run(
            [program, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_BANNER_SECONDS,
        ).stdout.decode(errors="replace")
    except (OSError, subprocess.TimeoutExpired):
        banner = ""
    version = re.search(r"version (\d+)\.(\d+)", banner)
    if version is None:
        raise JuliaError(f"{program} does not tell its version")
    if tuple(map(int, version.groups())) < _OLDEST_JULIA:
        raise JuliaError(f"{program} is {version[0]}, which is too old")
    return program


def _start_juliacall(functions: Path, timeout: float, offline: bool) -> Julia:
    # Unbuffered, or juliapkg's messages would arrive at exit and hide the error before them.
    environment = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, "-P", "-m", "pympo.julia.juliacall_worker", str(functions)]
    environment.setdefault("PYTHON_JULIACALL_OPTIMIZE", _OPTIMISATION)
    try:
        if offline:
            environment["PYTHON_JULIAPKG_OFFLINE"] = "yes"
            return Julia("juliacall", command, environment, timeout)
        return Julia("juliacall", command, environment, timeout, listen=_announce)
    except JuliaError as error:
        raise JuliaError(_diagnose(error, offline)) from None


def _diagnose(error: JuliaError, offline: bool) -> str:
    """Why juliacall did not start, from all that it printed. `offline` forbade it to download."""
    openssl = f"Python's {' '.join(ssl.OPENSSL_VERSION.split()[:2])}"
    if lacking := re.search(r".*lib(ssl|crypto).*OPENSSL_[\d.]+' not found.*", error.output):
        return (
            f"the libssl of {openssl}, which an embedded Julia must share, is too old for this "
            f"Julia: {lacking[0].strip()}"
        )
    causes = []
    if unfit := re.search(
        r"You have Julia (\d+)\.(\d+)\S* installed but (.+) is req", error.output
    ):
        found, wanted = (int(unfit[1]), int(unfit[2])), unfit[3]
        causes.append(f"juliapkg accepts Julia {wanted}, and yours is {found[0]}.{found[1]}")
        if found > (1, 11) and wanted.endswith("1.11"):
            causes.append(f"it caps Julia at 1.11 because {openssl} is older than 3.5")
    missing = re.search(r"could not find Julia|Package PythonCall.* not ", error.output)
    if not (offline and missing):
        return "; ".join([*causes, str(error)])
    download = "PythonCall.jl" if "PythonCall" in missing[0] else "a Julia that it accepts"
    forbidding = _offline_setting()
    reason = f"in offline mode ({forbidding})" if forbidding else "beside a usable `julia`"
    return "; ".join([*causes, f"it lacks {download}, and may download nothing {reason}"])


def _offline_setting() -> str:
    """The name of the environment variable that forbids downloads, if one does."""
    if is_offline():
        return "PYMPO_OFFLINE"
    return "PYTHON_JULIAPKG_OFFLINE" if os.getenv("PYTHON_JULIAPKG_OFFLINE") == "yes" else ""


def _announce(line: str) -> None:
    """Show juliapkg's messages. The start of a download is shown even where progress is hidden."""
    news = line.removeprefix("[juliapkg]").strip().removeprefix("WARNING: ")
    if news == "Installing packages:":
        news = "Downloading Julia's package registry, and PythonCall.jl with its dependencies"
    if re.match(r"Downloading Julia|Installing Julia .* using JuliaUp", news):
        (remark if is_shown() else warn)(f"juliacall: {news}")
    elif re.match(r"You have Julia|Querying|About to install|downloaded |Waiting for lock", news):
        remark(f"juliacall: {news}")


def _explain_fallback(cause: str, download_blocked: bool) -> str:
    reason = f"Using the `julia` program, because juliacall did not start ({cause})."
    if download_blocked:
        reason += f" {option('transport', 'juliacall')} lets it download what it lacks."
    return reason


def _cause(lines: list[str]) -> str:
    """The first error's lines up to its stack trace, as one line; or else the last line."""
    for start, line in enumerate(lines):
        if re.match(r"ERROR|fatal|\[?\w*\]? ?signal", line):
            later = lines[start + 1 : start + 4]
            details = takewhile(lambda each: not re.match(_STACK_TRACE, each), later)
            return " ".join(each.strip() for each in (line, *details))[:600]
    return "".join(lines[-1:]).strip()[:600]


def describe_exit(status: int | None) -> str:
    """Names a signal, since an embedded Julia may die of one without printing anything."""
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
