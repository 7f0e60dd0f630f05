"""Choosing how to multiply rows by an MPO: the cheapest plan under the cost model."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import combinations, pairwise
from math import prod
from typing import Literal, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from pympo.mpo import cost
from pympo.mpo.cores import require_chain
from pympo.mpo.cost import Shapes, Step, Tree

Path = Literal["auto", "direct", "dense"]

CPU_STATE_ELEMENTS = 2**22
"""The largest state of a sweep, unless a single row needs more. It stays in a CPU's last cache."""
LARGE_STATE_ELEMENTS = 2**26
"""The same where each chunk is dear: on accelerators, and in compiled graphs, which unroll them."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Sweep(NamedTuple):
    """The direct path: `chunk` rows at a time go through the `steps`.

    The steps run from the last site to the first, or the other way if `mirrored`.
    """

    steps: tuple[Step, ...]
    mirrored: bool
    chunk: int


def _planned_once(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Cache a function of shapes, and have torch.compile call it instead of tracing it."""
    cached = lru_cache(maxsize=4096)(function)

    def planned(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return cached(*args, **kwargs)  # type: ignore[arg-type]

    # All that torch.compiler.assume_constant_result does, without seconds of importing the compiler.
    planned._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return planned


@_planned_once
def merge_order(shapes: Shapes) -> Tree:
    """The cheapest order in which to merge all the cores."""
    require_chain(shapes)
    return cost.cheapest_merge(shapes)[1]


def choose_sweep(shapes: Shapes, x: Tensor, path: Path, kept: bool) -> Sweep | None:
    """The sweep for an input (…, in), or None for the dense path, whose matrix may be `kept`."""
    if path == "dense":
        return None
    rows = x.numel() // x.shape[-1]
    if torch.compiler.is_compiling():
        # Comparisons keep `rows` symbolic, so that one graph serves a range of batch sizes.
        rounded, limit = 4, LARGE_STATE_ELEMENTS
        while rows > 4 * rounded:
            rounded *= 16
    else:
        dropped_bits = max(0, int(rows).bit_length() - 4)
        rounded = max(1, int(rows) >> dropped_bits << dropped_bits)
        limit = CPU_STATE_ELEMENTS if x.is_cpu else LARGE_STATE_ELEMENTS
    return _cheapest(shapes, rounded, path, torch.is_grad_enabled(), kept, limit)


@_planned_once
def _cheapest(
    shapes: Shapes, rows: int, path: Path, backward: bool, kept: bool, limit: int
) -> Sweep | None:
    require_chain(shapes)
    direct, sweep = min(sweeps(shapes, rows, backward, limit), key=lambda option: option[0])
    if path == "direct" or direct < cost.dense_cost(shapes, rows, backward, kept):
        return sweep
    return None


def sweeps(shapes: Shapes, rows: int, backward: bool, limit: int) -> Iterator[tuple[float, Sweep]]:
    """The candidates and their costs, with states of at most `limit` elements.

    A step applies a group of merged cores (a, o, i, b). Going from the last group to the first, the
    state is (rows, earlier in modes | i, b | later out modes) and becomes (… | a, o | …), so neither
    it nor the core is ever permuted. The mirrored sweep turns (… | a, i | …) into (… | o, b | …).
    """
    matrix_elements = prod(cost.merged_shape(shapes))
    for cuts in _cuts(len(shapes)):
        groups = {start: shapes[start:stop] for start, stop in pairwise((0, *cuts, len(shapes)))}
        if any(
            len(g) > 1 and prod(cost.merged_shape(g)) >= matrix_elements for g in groups.values()
        ):
            continue
        trees = [cost.cheapest_merge(group, start)[1] for start, group in groups.items()]
        merging = sum(cost.merge_cost(group, backward) for group in groups.values())
        cores = [cost.merged_shape(group) for group in groups.values()]
        outs, ins = [core[1] for core in cores], [core[2] for core in cores]
        leftwards = [
            Step(trees[n], prod(ins[:n]), a * o, i * b, prod(outs[n + 1 :]))
            for n, (a, o, i, b) in enumerate(cores)
        ][::-1]
        rightwards = [
            Step(trees[n], prod(outs[:n]), o * b, a * i, prod(ins[n + 1 :]))
            for n, (a, o, i, b) in enumerate(cores)
        ]
        for mirrored, steps in ((False, tuple(leftwards)), (True, tuple(rightwards))):
            width = max(step.width for step in steps)
            # A batch that has to be split anyway runs faster in chunks of half the limit.
            chunk = max(1, limit // (width if rows * width <= limit else 2 * width))
            sweeping = cost.sweep_cost(steps, mirrored, rows, chunk, backward)
            yield merging + sweeping, Sweep(steps, mirrored, chunk)


def _cuts(sites: int) -> Iterator[tuple[int, ...]]:
    """Ways to group the sites: every one into two or three groups, and the even one into more."""
    if sites == 1:
        yield ()
    for count in (1, 2):
        yield from combinations(range(1, sites), count)
    for groups in range(4, sites + 1):
        yield tuple(sites * n // groups for n in range(1, groups))
