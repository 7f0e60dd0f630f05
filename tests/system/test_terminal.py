import shlex
import sys
from pathlib import Path

import pytest

from pympo.system.terminal import printable, shell_command

REVERSED = "a\u202etxt.exe"


def test_bidirectional_controls_are_spelled_out_and_scripts_are_not():
    assert printable("\u2066שלום\u200f 👨\u200d🔬") == "\\u2066שלום\\u200f 👨\u200d🔬"


def test_no_message_shows_a_name_raw(cli, tiny_flags, text):
    Path(REVERSED).write_bytes(text.encode())
    train = ["train", "--dense", *tiny_flags[2:], "--steps", 1]
    outputs = [
        cli(*train, "--data", REVERSED, "--out", f"{REVERSED}-run").output,
        cli("eval", f"{REVERSED}-run").output,
        cli.failure(*train, "--data", f"{REVERSED}-missing"),
        cli.failure(*train, "--data", "corpus.txt", REVERSED),
    ]
    assert all("\u202e" not in output and "a\\u202etxt" in output for output in outputs)
    assert "quote a pattern" in outputs[-1]


def test_a_posix_shell_gets_each_word_back(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    words = ["pympo", "it's $HOME", "", "a b*"]
    assert shlex.split(shell_command(*words)) == words


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\runs\chi16", r"C:\runs\chi16"),
        (r"my runs\it's", r'''"my runs\it's"'''),
        ("a&b,c", '"a&b,c"'),
        ("", '""'),
        ("it's $5", "'it''s $5'"),
    ],
)
def test_windows_has_quotes_of_its_own_outside_git_bash(monkeypatch, word, quoted):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.delenv("MSYSTEM", raising=False)
    assert shell_command("pympo", word, 5) == f"pympo {quoted} 5"
    monkeypatch.setenv("MSYSTEM", "MINGW64")
    assert shlex.split(shell_command(word)) == [word]
