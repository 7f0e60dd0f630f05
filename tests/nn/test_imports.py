import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pympo.nn


def test_the_modules_have_no_import_cycle():
    """Imports inside functions and for type checkers count too."""
    folder, needs = Path(pympo.nn.__file__).parent, {}
    for file in folder.rglob("*.py"):
        name = ".".join(file.relative_to(folder.parents[1]).with_suffix("").parts)
        imports = [n for n in ast.walk(ast.parse(file.read_bytes())) if type(n) is ast.ImportFrom]
        needs[name.removesuffix(".__init__")] = {
            needed
            for n in imports
            for a in n.names
            for needed in (n.module, f"{n.module}.{a.name}")
        }
    order = list(TopologicalSorter(needs).static_order())
    assert order.index("pympo.nn.formats") < order.index("pympo.nn.weights")
