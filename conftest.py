"""What every test shares: no network, and one Julia for the session."""

import os
from types import SimpleNamespace

import pytest

from pympo.julia.transport import JuliaError, start_julia

# Set here, so that a bare `pytest` is offline on any system. Some are read at import.
os.environ.update(PYMPO_OFFLINE="1", HF_HUB_OFFLINE="1", PYTHON_JULIAPKG_OFFLINE="yes")

pytest_plugins = ["tests.cpu_features.both_precisions"]


@pytest.fixture(scope="session")
def start_or_skip():
    """Start Julia or skip the test; fail if PYMPO_TEST_TRANSPORTS lists the transport."""
    required = os.environ.get("PYMPO_TEST_TRANSPORTS", "").split()

    def start(transport, **options):
        try:
            # With models this small, compiling is nearly all of the time.
            return start_julia(transport, timeout=300, flags=["--optimize=0"], **options)
        except JuliaError as error:
            if transport in required or (required and transport == "auto"):
                raise
            pytest.skip(str(error))

    return start


@pytest.fixture(scope="session")
def session_julia(start_or_skip):
    with start_or_skip("auto") as julia:
        yield julia


@pytest.fixture
def shared_julia(session_julia, monkeypatch):
    """Each `Reference` borrows the session's Julia, which has compiled its functions already."""
    borrowed = SimpleNamespace(**vars(session_julia), call=session_julia.call, close=lambda: None)
    monkeypatch.setattr("pympo.julia.reference.start_julia", lambda *_: borrowed)
    return session_julia
