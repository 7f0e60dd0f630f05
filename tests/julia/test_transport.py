"""One suite for both transports."""

import sys

import numpy as np
import pytest

from pympo.julia.transport import FUNCTIONS, JuliaError

MISCHIEF = """
include(raw"%s")
@eval Bridge begin
    echo(values...) = Any[values...]
    entry(A, index...) = A[index...]
    chatter() = (println("noise"); println(stderr, "noise"^10^5); 1)
    crash() = ccall(:abort, Cvoid, ())
    hang() = while true Libc.systemsleep(1) end
end
"""
CRASHED = "exit status" if sys.platform == "win32" else r"exit status -6 \(SIGABRT\)"


@pytest.fixture(scope="module")
def functions(tmp_path_factory):
    path = tmp_path_factory.mktemp("julia") / "mischief.jl"
    path.write_text(MISCHIEF % FUNCTIONS, encoding="utf-8")
    return path


@pytest.fixture(scope="module", params=["juliacall", "subprocess"])
def start(request, start_or_skip, functions):
    return lambda: start_or_skip(request.param, functions=functions)


@pytest.fixture(scope="module")
def julia(start):
    with start() as julia:
        yield julia


def test_values_return_unchanged(julia):
    text = '"$(exit())" \\ \n\0é𝄞'
    arrays = [np.arange(6).reshape(2, 3), np.random.default_rng(0).normal(size=(2, 3, 4))]
    *scalars, integers, reals = julia.call("echo", text, "", -3, 0.1, *arrays)
    assert scalars == [text, "", -3, 0.1]
    np.testing.assert_array_equal(integers, arrays[0], strict=True)
    np.testing.assert_array_equal(reals, arrays[1], strict=True)


def test_indices_are_kept(julia):
    array = np.arange(24.0).reshape(2, 3, 4)
    assert julia.call("entry", array, 2, 1, 3) == array[1, 0, 2]


def test_printing_does_not_disturb_the_replies(julia):
    assert julia.call("chatter") == 1


def test_an_error_is_one_line_and_julia_lives_on(julia):
    with pytest.raises(JuliaError, match=r"^Julia raised MethodError[^\n]*$"):
        julia.call("version", 1)
    assert julia.call("version") == julia.version


@pytest.mark.parametrize(
    ("function", "timeout", "message"),
    [("crash", 60, CRASHED), ("hang", 0.5, "no answer in 0.5 s")],
)
def test_a_crash_or_a_hang_is_reported(start, function, timeout, message):
    with start() as julia:
        julia.timeout = timeout
        for name in (function, "version"):
            with pytest.raises(JuliaError, match=message):
                julia.call(name)
