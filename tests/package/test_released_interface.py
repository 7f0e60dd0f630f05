"""The first promise: a program that follows a release's user docs keeps working.

A record has the names, arguments and flags that a README, docs or examples have shown up to that
release. All else may change. To make one, run this file with a checkout of the release first on
PYTHONPATH, and with the checkouts of the earlier releases as arguments. It replaces their records.
"""

import inspect
import json
import re
import sys
from pathlib import Path

import click
import pytest
import torch

import pympo
from pympo.cli import main

RECORDS = sorted(Path(__file__).parent.glob("release-*.json"))
CHANGELOG = Path(__file__).parents[2] / "CHANGELOG.md"
DELIBERATE_BREAKS = {
    "generate: temperature=1.0": "`temperature=None`",
    "compress: method='als'": "`method=None`",
    "compress: device='cpu'": '`device="auto"`',
}
"""Each break, and the words by which the changelog gives its upgrade step."""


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
    report = pympo.compress(model, chi=2).compression_report
    layers = pympo.MPOLinear(8, 8, 2), pympo.MPOEmbedding(8, 8, 2)
    return model, model.config, model.alphabet, report[0], *layers


def library():
    """The arguments of each function, class and method, and None for any other attribute."""
    found = {}
    for name in pympo.__all__:
        value = getattr(pympo, name)
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = None if is_error else arguments(value)
    inherited = set(dir(torch.nn.Module()))
    for instance in instances():
        for name in set(dir(instance)) - inherited:
            if not name.startswith("_"):
                value = getattr(instance, name)
                key = f"{type(instance).__name__}.{name}"
                found[key] = arguments(value) if inspect.isroutine(value) else None
    for name, method in inspect.getmembers(pympo.Reference, inspect.isfunction):
        if not name.startswith("_") and not method.__doc__.startswith("Internal"):
            found[f"Reference.{name}"] = arguments(method)[1:]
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

    def serves(now, then):  # a required argument may become optional
        return then in (now, now.partition("=")[0])

    in_order = old[: old.index("*")] if "*" in old else old
    moved = [
        word for k, word in enumerate(in_order) if not any(serves(n, word) for n in new[k : k + 1])
    ]
    changed = [word for word in old[len(in_order) + 1 :] if not any(serves(n, word) for n in new)]
    required = [word for word in new if word not in old and not set(word) & set("=*")]
    return moved + changed + required


def library_breaks(released):
    now = library()
    for name, old in released.items():
        lost = breaks(old or [], now[name] or []) if name in now else ["removed"]
        yield from (f"{name}: {word}" for word in lost)


def command_breaks(released):
    now = commands()
    for name, old in released.items():
        new = now[name]
        yield from (f"{name}: {word}" for word in breaks(old["arguments"], new["arguments"]))
        yield from (f"{name}: without {flag}" for flag in {*new["required"]} - {*old["required"]})
        for flag in set(old["flags"]) - set(new["flags"]):
            word, *values = flag.split()
            if len(values) != 1 or f"{word} X" not in new["flags"]:  # a choice may become free
                yield f"{name}: {flag}"


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a b=1 d=0 * e=0 c=2", ""),
        ("a=0 b=1 c=2", ""),
        ("a * b=1 c=2", "b=1"),
        ("a d=0 b=1 * c=2", "b=1"),
        ("a b=1 * c=3", "c=2"),
        ("a b=1 * c=2 d", "d"),
    ],
)
def test_what_counts_as_a_break(new, broken):
    assert breaks(["a", "b=1", "*", "c=2"], new.split()) == broken.split()


def test_each_break_is_deliberate_and_in_the_changelog():
    found = set()
    for record in (json.loads(path.read_bytes()) for path in RECORDS):
        found |= {*library_breaks(record["library"]), *command_breaks(record["commands"])}
    assert found == DELIBERATE_BREAKS.keys()
    changelog = CHANGELOG.read_text("utf-8")
    assert [each for each in found if DELIBERATE_BREAKS[each] not in changelog] == []


def test_an_input_error_is_a_value_error():
    assert {ValueError, pympo.PympoError} <= set(pympo.InputError.__mro__)


def documented_code(root):
    """The code blocks and code spans of a checkout's user docs, and its examples."""
    pages = [root / "README.md", *root.glob("docs/*.md")]
    code = [c for p in pages for c in re.findall(r"(?s)```.*?```|`[^`]+`", p.read_text("utf-8"))]
    return "\n".join(code + [file.read_text("utf-8") for file in root.glob("examples/*.py")])


def documented_arguments(name, words, code):
    """Those that the docs name, if only as flags.

    An optional one keeps its position only if a call in the docs has it in that place.
    """
    names, in_order = [word.partition("=")[0] for word in words], sum(map(str.isidentifier, words))
    for call in re.findall(rf"\b{name}\(((?:[^()]|\([^()]*\))*)\)", code):
        given = re.sub(r"\(.*?\)|\[.*?\]|\".*?\"", "x", call).replace(" ", "").split(",")
        for place, (argument, own) in enumerate(zip(given, names, strict=False)):
            if "*" in own or argument in ("", "…") or re.match(rf"(?!{own}=)\w+=", argument):
                break
            in_order = max(in_order, place + 1)
    by_name = [
        word
        for word, own in zip(words[in_order:], names[in_order:], strict=True)
        if own != "*" and re.search(rf"\b{own}=|`{own}`|--{own.replace('_', '-')}\b", code)
    ]
    return words[:in_order] + ["*"] * bool(by_name) + by_name


def documented_interface(code):
    names = {}
    for key, words in library().items():
        owner, _, name = key.rpartition(".")
        if re.search(rf"[.`]{name}\b" if owner else rf"\b{name}\b", code):
            names[key] = words and documented_arguments(name, words, code)
    flags, shown = set(re.findall(r"--[a-z]+(?:-[a-z]+)*", code)), commands()
    for command in shown.values():
        command["flags"] = [flag for flag in command["flags"] if flag.split()[0] in flags]
    return {"library": names, "commands": shown}


if __name__ == "__main__":
    tables = []
    checkouts = [Path(pympo.__file__).parents[1], *map(Path, sys.argv[1:])]
    for title, table in documented_interface("\n".join(map(documented_code, checkouts))).items():
        rows = ",\n".join(f'  "{name}": {json.dumps(table[name])}' for name in sorted(table))
        tables.append(f'"{title}": {{\n{rows}\n}}')
    print("{" + ", ".join(tables) + "}")
