"""Starting Julia, through juliacall or a `julia` program.

The two transports differ only in the command that starts the worker.
"""

import os
import re
import shutil
import ssl
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from pympo.data.download import is_offline
from pympo.errors import InputError, option
from pympo.julia import JULIA_PACKAGE
from pympo.julia.process import Julia, JuliaError
from pympo.system.progress import is_shown, remark, warn

FUNCTIONS = JULIA_PACKAGE / "bridge" / "functions.jl"
TRANSPORTS = ("auto", "juliacall", "subprocess")
_OLDEST_JULIA = (1, 5)
_BANNER_SECONDS = 60
_OPTIMISATION = "1"  # compiling takes most of Julia's time here, and BLAS most of the rest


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
    held_back = transport == "auto" and bool(program) and not offline

    failures = {}
    for name in ("juliacall", "subprocess") if transport == "auto" else (transport,):
        try:
            if name == "juliacall":
                return _start_juliacall(functions, timeout, offline or held_back)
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
            julia.fallback = _explain_fallback(failures["juliacall"], held_back)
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
    # Unbuffered, or juliapkg's news would arrive at exit, after the error that it would then hide.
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
    """Pass on juliapkg's news. The start of a download is told even where progress is hidden."""
    news = line.removeprefix("[juliapkg]").strip().removeprefix("WARNING: ")
    if news == "Installing packages:":
        news = "Downloading Julia's package registry, and PythonCall.jl with its dependencies"
    if re.match(r"Downloading Julia|Installing Julia .* using JuliaUp", news):
        (remark if is_shown() else warn)(f"juliacall: {news}")
    elif re.match(r"You have Julia|Querying|About to install|downloaded |Waiting for lock", news):
        remark(f"juliacall: {news}")


def _explain_fallback(cause: str, held_back: bool) -> str:
    reason = f"Using the `julia` program, because juliacall did not start ({cause})."
    if held_back:
        reason += f" {option('transport', 'juliacall')} lets it download what it lacks."
    return reason
