"""What a program that was written against a release may rely on. Anything may be added to it.

To record a release, run this file with that release first on PYTHONPATH, and keep its output.
"""

import inspect
import json
from pathlib import Path

import click
import pytest
import torch

import pympo
from pympo.cli import main

RECORDS = sorted(Path(__file__).parent.glob("release-*.json"))
for_each_release = pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)


def arguments(function):
    """Such as ["x", "chi=None", "*", "seed=0"], without annotations."""
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    words = list(map(str, bare))
    kinds = [each.kind for each in bare]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        words.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    return words


def instances():
    """One of each public class, and of what their attributes and `compress` hand out."""
    model = pympo.PicoGPT(pympo.GPTConfig(2, width=16, heads=2, layers=1), "ab")
    block, report = model.blocks[0], pympo.compress(model, chi=2).compression_report
    layers = pympo.MPOLinear(8, 8, 2), pympo.MPOEmbedding(8, 8, 2)
    return (
        model,
        model.config,
        model.alphabet,
        block,
        block.attention,
        block.mlp,
        report[0],
        *layers,
    )


def library():
    """The arguments of each function, class and method, and None for any other attribute."""
    found = {}
    for name in pympo.__all__:
        value = getattr(pympo, name)
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = None if is_error else arguments(value)
    inherited = set(dir(torch.nn.Module())) - {"forward"}
    for instance in instances():
        for name in set(dir(instance)) - inherited:
            if not name.startswith("_"):
                value = getattr(instance, name)
                key = f"{type(instance).__name__}.{name}"
                found[key] = arguments(value) if inspect.isroutine(value) else None
    found.pop("LayerReport.of", None)  # how `compress` makes a report; only its fields are public
    return found


def commands():
    """Of each command: its arguments, the ways to write its flags, and the flags that it needs."""
    found = {}
    for name, command in {"": main, **main.commands}.items():
        words, flags, required = [], [], []
        for each in command.params:
            if isinstance(each, click.Argument):
                words += ["ARGUMENT" + "..." * (each.nargs < 0) + "=None" * (not each.required)]
                continue
            required += each.opts * each.required
            values = getattr(each.type, "choices", ["X"])
            for flag in each.opts + each.secondary_opts:
                flags += [flag] if each.is_flag else [f"{flag} {value}" for value in values]
                flags += [f"{flag} X {flag} X"] * each.multiple
        found[f"pympo {name}".strip()] = {"arguments": words, "flags": flags, "required": required}
    return found


def breaks(old, new):
    """The arguments for which a call that fitted `old` fails with `new`, or changes meaning."""
    in_order = old[: old.index("*")] if "*" in old else old
    moved = [word for place, word in enumerate(in_order) if new[place : place + 1] != [word]]
    changed = [word for word in old[len(in_order) + 1 :] if word not in new]
    required = [word for word in new if word not in old and not set(word) & set("=*")]
    return moved + changed + required


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a b=1 d=0 * e=0 c=2", ""),
        ("a b=1 c=2", ""),
        ("a * b=1 c=2", "b=1"),
        ("a d=0 b=1 * c=2", "b=1"),
        ("a b=1 * c=3", "c=2"),
        ("a b=1 * c=2 d", "d"),
    ],
)
def test_what_counts_as_a_break(new, broken):
    assert breaks(["a", "b=1", "*", "c=2"], new.split()) == broken.split()


@for_each_release
def test_the_released_names_and_arguments_remain(record):
    released, now = json.loads(record.read_bytes())["library"], library()
    assert released.keys() - now.keys() == set()
    found = {name: breaks(old or [], now[name] or []) for name, old in released.items()}
    assert {name: words for name, words in found.items() if words} == {}
    assert issubclass(pympo.InputError, pympo.PympoError) and issubclass(
        pympo.InputError, ValueError
    )


@for_each_release
def test_the_released_commands_and_flags_remain(record):
    now, lost = commands(), []
    for name, old in json.loads(record.read_bytes())["commands"].items():
        new = now[name]
        lost += [f"{name} {word}" for word in breaks(old["arguments"], new["arguments"])]
        lost += [f"{name} without {flag}" for flag in {*new["required"]} - {*old["required"]}]
        for flag in set(old["flags"]) - set(new["flags"]):
            word, *values = flag.split()
            if len(values) != 1 or f"{word} X" not in new["flags"]:  # a choice may become free
                lost.append(f"{name} {flag}")
    assert not lost


if __name__ == "__main__":
    tables = []
    for title, table in {"library": library(), "commands": commands()}.items():
        rows = ",\n".join(f'  "{name}": {json.dumps(table[name])}' for name in sorted(table))
        tables.append(f'"{title}": {{\n{rows}\n}}')
    print("{" + ", ".join(tables) + "}")
