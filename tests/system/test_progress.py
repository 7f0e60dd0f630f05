from functools import cache
from types import SimpleNamespace

import pytest

from pympo.system import progress
from pympo.system.progress import remark, showing, stage, track


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(seconds=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    return clock


def test_lines_come_now_and_then_with_the_time_left(clock, capsys):
    with showing(True), stage("Outer", total=10, done=6) as advance:
        for status in ("quick", "loss 2"):
            for _ in track(iter("a"), "Inner"):
                clock.seconds += 10
            advance(status)
    assert capsys.readouterr().err.splitlines() == [
        "Outer: 6/10",
        "Outer: 8/10, loss 2, 0:00:20 left",
    ]


def test_an_abandoned_loop_ends_its_stage(clock, capsys):
    with showing(True):
        for _ in track(range(3), "Abandoned"):
            break
        assert list(track(iter("ab"), "Unsized")) == ["a", "b"]
    assert capsys.readouterr().err.splitlines() == ["Abandoned: 0/3", "Unsized: 0"]


def test_a_callers_function_wraps_each_loop(capsys):
    seen = []

    def wrap(items, description):
        for item in items:
            seen.append((description, item))
            yield item

    with showing(wrap), stage("Steps", total=3, done=1) as advance:
        for _ in track("ab", "Letters"):
            advance("")
    with showing(False):
        list(track(range(2), "Hidden"))
    assert seen == [("Steps", 1), ("Letters", "a"), ("Steps", 2), ("Letters", "b")]
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_bar_and_stdout_stays_apart(capsys, monkeypatch):
    monkeypatch.setattr(progress, "on_terminal", lambda: True)
    monkeypatch.setattr(progress, "_bars", cache(progress._bars.__wrapped__))
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with showing(True), stage("[red]", total=2) as advance:
        advance("loss 2")
        remark("A remark")
        print("result")
        progress._bars().refresh()
    out, err = capsys.readouterr()
    assert out == "result\n" and not progress._bars().live.is_started
    assert all(part in err for part in ("[red]", "1/2", "loss 2", "A remark"))
