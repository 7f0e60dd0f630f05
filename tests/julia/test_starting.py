"""How Julia is chosen and started. Mocks stand in for juliacall, `julia` and the downloader."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from pympo import InputError
from pympo.julia.transport import Julia, JuliaError, describe_exit, start_julia
from pympo.system.progress import showing

needs_shell = pytest.mark.skipif(sys.platform == "win32", reason="`julia` is a shell script here")

# The real juliapkg, under an OpenSSL that caps Julia at 1.11. Its only way out is `urlopen`, since
# PATH has no juliaup, and the `julia` there does nothing.
RESOLVING = """
import io, json, pathlib, ssl, urllib.request
import juliapkg
from juliapkg.install_julia import get_arch, get_libc, get_os

def urlopen(url):
    pathlib.Path(__file__).with_name("asked").touch()
    if not url.endswith("versions.json"):
        raise OSError("the mock has no archive")
    file = dict(version="1.11.7", url="mock:julia-1.11.7.tar.gz", os=get_os(), arch=get_arch(),
                triplet=f"any-any-{get_libc() or 'gnu'}", sha256="", size=1)
    return io.StringIO(json.dumps({"1.11.7": {"stable": True, "files": [file]}}))

urllib.request.urlopen, ssl.OPENSSL_VERSION_INFO = urlopen, (3, 0, 0)
juliapkg.resolve()
"""


@pytest.fixture
def mock(tmp_path, monkeypatch):
    """Puts a module of this name before the real one, in the worker."""
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    for name in list(os.environ):
        if name.startswith("PYTHON_JULIA") and name != "PYTHON_JULIAPKG_OFFLINE":
            monkeypatch.delenv(name)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    return lambda name, source: (tmp_path / f"{name}.py").write_text(source, encoding="utf-8")


@pytest.fixture
def online(mock, tmp_path, monkeypatch):
    """As on a user's machine, but for the downloader. Returns whether that has been called."""
    mock("juliacall", RESOLVING)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("PYTHON_JULIAPKG_PROJECT", str(tmp_path / "project"))
    monkeypatch.delenv("PYTHON_JULIAPKG_OFFLINE")
    monkeypatch.delenv("PYMPO_OFFLINE")
    return (tmp_path / "asked").exists


@pytest.fixture
def install_julia(tmp_path):
    """A `julia` that tells its version, to the shell or as a worker."""

    def install(version):
        (tmp_path / "julia").write_text(
            f'#!/bin/sh\n[ "$1" = --version ] && echo julia version {version} && exit\n'
            f'exec "{sys.executable}" "{tmp_path}/serve.py"'
        )
        (tmp_path / "julia").chmod(0o755)
        (tmp_path / "serve.py").write_text(
            "import sys; from pympo.julia import wire\n"
            "wire.receive(sys.stdin.buffer)\n"
            f"sys.stdout.buffer.write(wire.encode(['ok', '{version}']))"
        )

    return install


@needs_shell
@pytest.mark.parametrize("version", ["1.10.2", "1.12.1"])
def test_auto_downloads_nothing_beside_a_usable_julia(online, install_julia, version, capsys):
    install_julia(version)
    with showing(True), start_julia("auto", timeout=60) as julia:
        assert (julia.transport, julia.version) == ("subprocess", version)
    assert not online()
    assert "beside a usable `julia`" in julia.fallback and "transport='juliacall'" in julia.fallback
    assert julia.fallback in capsys.readouterr().err


@needs_shell
def test_a_second_julia_is_announced_with_the_reason(online, install_julia, capsys):
    install_julia("1.12.1")
    with showing(True), pytest.raises(JuliaError, match="the mock has no archive"):
        start_julia("juliacall", timeout=60)
    said = capsys.readouterr().err
    assert "You have Julia 1.12.1" in said and "Downloading Julia from mock:julia-1.11.7" in said


def test_a_download_is_announced_even_without_progress(online):
    with (
        pytest.warns(UserWarning, match="Downloading Julia from mock:julia-1.11.7"),
        pytest.raises(JuliaError, match=r"no archive.*no `julia` program.*Install"),
    ):
        start_julia("auto", timeout=60)


@needs_shell
def test_offline_names_the_real_causes_and_not_juliapkgs_advice(online, install_julia, monkeypatch):
    install_julia("1.0.5")
    monkeypatch.setenv("PYMPO_OFFLINE", "1")
    with pytest.raises(JuliaError, match=r"offline mode \(PYMPO_OFFLINE.*1\.0, which is too old"):
        start_julia("auto", timeout=60)
    assert not online()


@needs_shell
def test_the_cap_under_an_old_openssl_is_named(online, install_julia, monkeypatch):
    install_julia("1.12.1")
    monkeypatch.setenv("PYTHON_JULIAPKG_OFFLINE", "yes")
    with pytest.raises(JuliaError) as failure:
        start_julia("juliacall", timeout=60)
    message = str(failure.value)
    assert "yours is 1.12; it caps Julia at 1.11 because Python's" in message
    assert "offline mode (PYTHON_JULIAPKG_OFFLINE)" in message
    assert "Use transport='subprocess'" in message and "Install" not in message


FATAL = "fatal: error thrown and no exception handler available.\n"
STACK = "\nijl_errorf at src/rtutils.c:77\ndlopen at ./libdl.jl:116"


@needs_shell
@pytest.mark.parametrize(
    ("printed", "named"),
    [
        (
            f'{FATAL}InitError(mod=:LibCURL_jll, error=ErrorException("could not load library\n'
            f"/lib/libssl.so.3: version `OPENSSL_3.2.0' not found (required by libcurl)){STACK}",
            r"the libssl of Python's .* is too old for this Julia: .*OPENSSL_3\.2\.0' not found",
        ),
        (
            "ERROR: ArgumentError: Package PythonCall not found in current path.\nStacktrace:",
            r"it lacks PythonCall\.jl, and may download nothing in offline mode",
        ),
        (f"{FATAL}InitError(a cause of another kind){STACK}", r"another kind\)\)\. Use"),
    ],
    ids=["libssl", "offline", "other"],
)
def test_a_failed_start_names_its_cause(mock, install_julia, tmp_path, monkeypatch, printed, named):
    """The first two are what juliacall 0.9.37 prints, shortened."""
    mock("juliacall", f"import sys; sys.exit({printed!r})")
    install_julia("1.10.4")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(JuliaError, match=named) as failure:
        start_julia("juliacall", timeout=60)
    assert "transport='subprocess'" in str(failure.value) and "\n" not in str(failure.value)


BUSY_WORKER = """
import os, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
print(os.getpid(), child.pid, file=sys.stderr, flush=True)
time.sleep(300)
"""
CALLER = f"""
import os, sys
from pympo.julia.transport import Julia
Julia("mock", [sys.executable, "-c", {BUSY_WORKER!r}], os.environ, 300, print)
"""


@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_a_busy_worker_and_its_children_end_with_python(ending):
    with subprocess.Popen([sys.executable, "-uc", CALLER], stdout=subprocess.PIPE) as caller:
        workers = [psutil.Process(int(pid)) for pid in caller.stdout.readline().split()]
        getattr(caller, ending)()

    def runs(process):
        with suppress(psutil.NoSuchProcess):  # in a container, nobody may reap an orphan
            return process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 30
    while any(map(runs, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    survivors = list(filter(runs, workers))
    for survivor in survivors:
        survivor.kill()
    assert len(workers) == 2 and not survivors


def test_juliacall_handles_signals_on_one_thread_without_torch(mock, monkeypatch):
    """The real juliacall reads its settings, and then imports this juliapkg."""
    mock(
        "juliapkg",
        "import json, sys; config = sys.modules['juliacall'].CONFIG\n"
        "seen = config['opt_handle_signals'], config['opt_threads'], 'torch' in sys.modules\n"
        "seen += (config['opt_optimize'],)\n"
        "sys.exit(json.dumps(seen))",
    )
    monkeypatch.setenv("JULIA_NUM_THREADS", "2")
    monkeypatch.setenv("PYTHON_JULIACALL_HANDLE_SIGNALS", "no")
    with pytest.raises(JuliaError) as failure:
        start_julia("juliacall", timeout=60)
    assert json.dumps(["yes", "1", False, "1"]) in str(failure.value)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no signals")
def test_a_silent_death_is_named(mock):
    mock("juliacall", "import signal; signal.raise_signal(signal.SIGKILL)")
    with pytest.raises(JuliaError, match=r"exit status -9 \(SIGKILL\): it printed nothing"):
        start_julia("juliacall", timeout=60)


def test_ctrl_c_ends_a_start_that_hangs():
    def interrupt(line):
        printed.append(line)
        raise KeyboardInterrupt

    printed = []
    script = "import os, sys; print(os.getpid(), file=sys.stderr); sys.stdin.buffer.read()"
    with pytest.raises(KeyboardInterrupt):
        Julia("mock", [sys.executable, "-c", script], os.environ, timeout=60, listen=interrupt)
    assert not psutil.pid_exists(int(printed[0]))


def test_exit_statuses_are_named():
    assert describe_exit(-11).endswith("-11 (SIGSEGV)")
    assert describe_exit(0xC0000005).endswith("0xC0000005 (an access violation)")
    assert describe_exit(1).endswith("exit status 1")


@pytest.mark.parametrize(("transport", "timeout"), [("pipes", 1), ("auto", 0)])
def test_bad_settings_are_refused(transport, timeout):
    with pytest.raises(InputError, match=r"transport='pipes'|timeout must"):
        start_julia(transport, timeout)
