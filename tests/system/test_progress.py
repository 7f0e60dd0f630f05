from types import SimpleNamespace

import pytest

from pympo.system import progress
from pympo.system.progress import overall, remark, share, showing, track


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(seconds=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    return clock


def work(clock, items, description):
    for _ in track(items, description):
        clock.seconds += 20


def test_shares_and_loops_nest_in_one_bar_with_the_time_left(clock, capsys):
    with showing(True), overall("Job"):
        with share(0.2):
            work(clock, range(2), "First")
        with share(0.4), overall("Inner"):
            with share(0.5):
                clock.seconds += 40
            work(clock, range(2), "Second")
        for _ in track(range(2), "Outer"):
            work(clock, range(2), "Third")
    assert capsys.readouterr().err.splitlines() == [
        "Job 0% | First: 0/2",
        "Job 10%, 0:03:00 left | First: 1/2",
        "Job 40%, 0:02:00 left | Second: 0/2",
        "Job 50%, 0:01:40 left | Second: 1/2",
        "Job 60%, 0:01:20 left | Outer: 0/2",
        "Job 60%, 0:01:20 left | Third: 0/2",
        "Job 70%, 0:01:00 left | Third: 1/2",
        "Job 80%, 0:00:40 left | Outer: 1/2",
        "Job 90%, 0:00:20 left | Third: 1/2",
    ]


def test_an_abandoned_or_unsized_loop_does_not_derail_the_bar(clock, capsys):
    with showing(True), overall("Job"):
        with share(0.5):
            abandoned = iter(track(range(10), "Abandoned"))
            next(abandoned)
        work(clock, iter("a"), "Unsized")
        with share(0.9):  # more than is left
            work(clock, range(2), "Last")
    assert capsys.readouterr().err.splitlines()[-3:] == [
        "Job 50% | Unsized: 0",
        "Job 50%, 0:00:20 left | Last: 0/2",
        "Job 75%, 0:00:13 left | Last: 1/2",
    ]


def test_a_callers_function_still_wraps_each_loop(clock, capsys):
    seen = []
    with showing(lambda items, name: seen.append(name) or items), overall("Job"), share(0.5):
        work(clock, range(2), "Loop")
    with showing(False), overall("Job"), share(0.5):
        work(clock, range(2), "Hidden")
    assert (seen, capsys.readouterr().err) == (["Loop"], "")


def test_a_terminal_gets_a_bar_and_stdout_stays_apart(clock, capsys, monkeypatch):
    monkeypatch.setattr(progress, "on_terminal", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with showing(True), overall("Job"):
        work(clock, range(2), "[red]")
        remark("A remark")
        print("result")
    out, err = capsys.readouterr()
    assert out == "result\n"
    assert "Job 50%, 0:00:20 left | [red]: 1/2" in err and "A remark" in err
