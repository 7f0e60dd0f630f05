"""What tests/ and parity_tests/ share: starting Julia, which never downloads anything."""

import os

import pytest

from pympo.bridge.transport import JuliaError, start_julia


@pytest.fixture(scope="session", autouse=True)
def offline_juliacall():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYMPO_OFFLINE", "1")
        patch.setenv("PYTHON_JULIAPKG_OFFLINE", "yes")
        yield


@pytest.fixture(scope="session")
def start_or_skip():
    """Start Julia or skip the test; fail if PYMPO_TEST_TRANSPORTS lists the transport."""
    required = os.environ.get("PYMPO_TEST_TRANSPORTS", "").split()

    def start(transport, **options):
        try:
            return start_julia(transport, timeout=300, **options)
        except JuliaError as error:
            if transport in required or (required and transport == "auto"):
                raise
            pytest.skip(str(error))

    return start
