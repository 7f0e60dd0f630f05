import re
import runpy
from pathlib import Path

from parity_tests.test_live import run_julia

SCRIPT = Path(__file__).parents[1] / "scripts" / "tutorial.py"


def test_the_tutorial_prints_what_its_comments_say(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script, names = runpy.run_path(str(SCRIPT)), {}
    for language, code in script["code_blocks"]():
        if language == "julia":
            printed = run_julia(code, tmp_path)
        else:
            exec(code, names)
            printed = capsys.readouterr().out
        assert printed.splitlines() == re.findall(r"^print.*  # (.*)", code, re.MULTILINE)

    script["draw"](names, tmp_path)
    shown = re.findall(r"figures/(.*)\)", (script["DOCS"] / "mpo-tutorial.md").read_text("utf-8"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob("mpo-*"))
