"""The commands and the Python code in the README and in docs/, page by page."""

import os
import re
import shlex
from itertools import pairwise
from pathlib import Path

import pytest

import pympo
from pympo.cli import main
from pympo.training.recipes import Recipe

ROOT = Path(__file__).parents[2]
PAGES = {
    page.name: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
CORPUS = os.getenv("PYMPO_SHAKESPEARE") and Path(os.environ["PYMPO_SHAKESPEARE"]).resolve()
OUT_OF_REACH = re.compile(
    r"openai-community|distilbert/|(generate|export) small |^parity |upstream|clone-reference|cuda"
    r"|runs/(study|tuning|paper)|sentence-transformers/|HuggingFaceTB/|eval small |small-onnx"
    r"|\bbard\b|tuned-gpt2"
    r"|wandb|google-t5/|openai/"
)
"""What needs the hub or another service, Julia, a GPU, or dozens of runs."""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").replace('"$@"', "").splitlines()
    words = (shlex.split(line, comments=True) for line in lines if "pympo " in line)
    return [each[1:] for each in words if each[0] in ("pympo", "scripts/pympo")]


@pytest.mark.parametrize("page", sorted(filter(commands, PAGES)))
def test_every_command_parses(page):
    for name, *arguments in commands(page):
        with main.commands[name].make_context(name, arguments) as context:
            assert not context.args


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_link_leads_somewhere(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", PAGES[page]):
        target = folder / (file or page)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in (re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles)


def test_the_readmes_commands_read_no_file_that_a_newcomer_lacks():
    written = set()
    for words in commands("README.md"):
        flags = dict(pairwise(words))
        assert flags.get("--data") in (None, "shakespeare", "python-docs")
        if not (model := words[1]).startswith("--"):
            assert model in written or re.match("shakespeare-|distilbert/|openai-community/", model)
        written.add(flags.get("--out"))
    assert "small" in written


@pytest.fixture
def briefly(monkeypatch):
    """Every run takes two steps, and every split is short."""
    if not CORPUS:
        pytest.skip("PYMPO_SHAKESPEARE names no copy of Tiny Shakespeare")
    monkeypatch.setenv("PYMPO_SHAKESPEARE", str(CORPUS))
    adjusted, short = Recipe.adjusted, {"steps": 2, "batch_size": 2, "eval_windows": 2}
    monkeypatch.setattr(Recipe, "adjusted", lambda self, **own: adjusted(self, **own | short))
    for module in ("picogpt.batches", "data.windows"):
        monkeypatch.setattr(f"pympo.{module}.split", lambda ids: (ids[:2000], ids[-600:]))
    Path("book.txt").write_bytes(CORPUS.read_bytes()[:20_000])


@pytest.mark.usefixtures("briefly")
@pytest.mark.parametrize("page", sorted(PAGES.keys() - {"mpo-tutorial.md"}))  # see parity_tests
def test_all_within_reach_runs(page, cli):
    lines = [words for words in commands(page) if not OUT_OF_REACH.search(" ".join(words))]
    programs = [code for code in blocks(page, "python") if not OUT_OF_REACH.search(code)]
    if page in ("compression.md", "julia.md", "networks.md"):  # they go on from training.md
        cli("train", "--dense")
        cli("train", "--chi", 16)
    if page == "julia-tutorial.md":  # its Julia code writes this
        cli("export", "shakespeare-best", "--format", "mpo", "--out", "from-julia.mpo")
    for words in lines:
        assert cli(*words).output
    names = {"pympo": pympo}
    for code in programs:
        exec(code, names)
