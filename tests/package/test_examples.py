"""The examples in docstrings, and the programs in examples/. parity_tests runs those with Julia."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import pympo

EXAMPLES = Path(__file__).parents[2] / "examples"
NEED_JULIA = {"Reference", "parity"}


def examples_of(name):
    return [
        test
        for test in doctest.DocTestFinder().find(getattr(pympo, name), globs={})
        if test.examples
    ]


@pytest.mark.parametrize("name", sorted(filter(examples_of, set(pympo.__all__) - NEED_JULIA)))
def test_the_docstring_runs(name):
    for test in examples_of(name):
        assert not doctest.DocTestRunner(verbose=False).run(test).failed


@pytest.mark.parametrize("name", pympo.__all__)
def test_the_docstring_has_its_arguments_its_result_and_an_example(name):
    value = getattr(pympo, name)
    doc = inspect.cleandoc(value.__doc__)
    sections = dict(re.findall(r"^(\w+):\n((?: {4}.*\n|\n)+)", doc + "\n", re.MULTILINE))
    is_class = inspect.isclass(value)
    assert ("Attributes" if is_class else "Returns") in sections
    if not (is_class and issubclass(value, Exception)):
        entries = sections.get("Args", "") + sections.get("Attributes", "")
        labels = " ".join(re.findall(r"^ {4}(\S[^:\n]*):", entries, re.MULTILINE))
        assert set(inspect.signature(value).parameters) <= set(re.findall(r"\w+", labels))
    assert examples_of(name)


def output_of(program, capsys):
    runpy.run_path(str(EXAMPLES / program), run_name="__main__")
    return capsys.readouterr().out


def test_training(capsys):
    output = output_of("train_a_model.py", capsys)
    loss, guessing = map(float, re.findall(r"\d+\.\d+", output)[:2])
    assert loss < guessing - 1
    assert output.endswith(pympo.generate(pympo.load("runs/example"), "The ", 100, seed=0) + "\n")


def test_compressing_and_healing(capsys):
    output = output_of("compress_and_heal.py", capsys)
    rows = re.findall(r"(\w+) +(\d+) parameters, error (\S+)", output)
    sizes, errors = ({row[0]: float(row[column]) for row in rows} for column in (1, 2))
    assert sizes["healed"] == sizes["compressed"] <= sizes["original"] / 10
    assert errors["loaded"] == errors["healed"] < errors["compressed"]
