"""Rules about the source, which is read and not run."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "pympo"
PAPER = ["errors", "limits", "system", "tensor", "nn", "arguments", "store", "data", "training"]
PAPER += ["picogpt", "julia"]
"""The paper's system, with what it stands on."""
ROOMS = [*PAPER, "compression", "hf", "exporters", "tasks", "api", "study", "cli", "__main__"]
"""Each may import only from those before it."""

FOREIGN_FLAGS = {
    "system/devices.py": {"--nproc-per-node"},  # torchrun's
    "julia/transport.py": {"--optimize", "--startup-file", "--color", "--version"},  # Julia's
    "julia/checkout.py": {"--quiet", "--no-checkout", "--detach"},  # git's
}


def modules():
    """Each file's room, path and syntax tree. The package's own __init__.py is in no room."""
    for file in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        path = file.relative_to(PACKAGE)
        yield path.parts[0].removesuffix(".py"), path, ast.parse(file.read_bytes())


def imports(path, tree):
    """All of them, also those in functions and those for type checkers."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = ".".join(["pympo", *path.parent.parts])
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def flags(node):
    """Those in strings, except in docstrings and in whole commands that are suggested."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "shell_command":
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield from re.findall(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*(?![\w-])", node.value)
    for child in ast.iter_child_nodes(node):
        yield from flags(child)


def test_every_room_has_its_place():
    assert {room for room, _, _ in modules()} == set(ROOMS)


def test_imports_point_one_way():
    backwards = []
    for room, path, tree in modules():
        allowed = {"__version__", *ROOMS[: ROOMS.index(room) + 1]}
        for name in imports(path, tree):
            package, _, rest = name.partition(".")
            is_public = name == "pympo" and room == "cli"  # a command calls the public function
            if package == "pympo" and not is_public and rest.partition(".")[0] not in allowed:
                backwards.append(f"{path} imports {name}")
    assert not backwards


def test_only_commands_spell_out_flags():
    """Elsewhere a message uses `errors.option`, which a Python caller sees as an argument."""
    found = {path.as_posix(): set(flags(tree)) for room, path, tree in modules() if room != "cli"}
    assert {path: each for path, each in found.items() if each} == FOREIGN_FLAGS
