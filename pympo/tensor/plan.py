"""Choosing how to multiply rows by an MPO: the cheapest plan under the cost model."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import combinations, pairwise
from math import prod
from operator import index
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from pympo.tensor import cost
from pympo.tensor.cores import require_chain
from pympo.tensor.cost import CostModel, Shapes, Step, Tree

Path = Literal["auto", "direct", "dense"]

_Function = TypeVar("_Function", bound=Callable[..., object])


class Limits(NamedTuple):
    """The most elements in a state of a sweep, unless a single row needs more."""

    at_once: int
    forward_chunk: int
    backward_chunk: int


CPU_LIMITS = Limits(2**22, 2**19, 2**21)
"""States stay in the caches. Each backward chunk adds up whole gradients, so those are larger."""
LARGE_LIMITS = Limits(2**26, 2**26, 2**26)
"""For accelerators and compiled graphs, where each chunk has a high fixed cost."""
_SYMBOLIC_ROWS = 64  # the rows that an exported graph plans for, if their number is dynamic


class Sweep(NamedTuple):
    """The direct path: `chunk` rows at a time go through the `steps`, from `inputs` to `outputs`.

    The steps run from the last site to the first, or the other way if `mirrored`.
    """

    steps: tuple[Step, ...]
    mirrored: bool
    chunk: int
    inputs: int
    outputs: int


def is_traced() -> bool:
    """Whether torch is recording a graph, in which sizes may be symbols."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_symbolic(size: int) -> bool:
    """Whether `torch.export` treats this size as dynamic. A comparison would then constrain it."""
    if not torch.compiler.is_exporting():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value  # a slow import

    return not has_static_value(size)


def merge_order(cores: Sequence[Tensor]) -> Tree:
    """The cheapest order in which to merge all the cores. It is the same on every device."""
    if is_traced():
        return _traced_merge_order(_concrete_shapes(cores))
    return _merge_order(tuple([core.shape for core in cores]))


def choose_sweep(cores: Sequence[Tensor], x: Tensor, path: Path, cached: bool) -> Sweep | None:
    """The sweep for an input (…, in), or None for the dense path, whose matrix may be `cached`."""
    rows = x.numel() // x.shape[-1]
    if path == "dense" or (
        cached and path == "auto" and rows <= 16
    ):  # quicker than asking the model
        return None
    backward = torch.is_grad_enabled()
    if is_traced():
        shapes = _concrete_shapes(cores)
        if is_symbolic(rows):
            return _traced_cheapest(shapes, _SYMBOLIC_ROWS, path, backward, x.is_cuda)
        rounded = 4  # by comparisons, so that one graph serves a range of batch sizes
        while rows > 4 * rounded:
            rounded *= 16
        return _traced_cheapest(shapes, rounded, path, backward, x.is_cuda)
    if rows > 16:  # four significant bits, so that similar batches share a plan
        rows -= rows % (1 << rows.bit_length() - 4)
    shapes, limits = tuple([core.shape for core in cores]), CPU_LIMITS if x.is_cpu else LARGE_LIMITS
    return _cheapest(shapes, rows or 1, path, backward, cached, limits, x.is_cuda)


def _concrete_shapes(cores: Sequence[Tensor]) -> Shapes:
    return tuple(tuple(map(index, core.shape)) for core in cores)


def _compile_time(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, minus seconds of importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@_compile_time
def _traced_merge_order(shapes: Shapes) -> Tree:
    return _merge_order(shapes)


@_compile_time
def _traced_cheapest(
    shapes: Shapes, rows: int, path: Path, backward: bool, on_gpu: bool
) -> Sweep | None:
    return _cheapest(shapes, rows, path, backward, False, LARGE_LIMITS, on_gpu)


@lru_cache(maxsize=1024)
def _merge_order(shapes: Shapes) -> Tree:
    require_chain(shapes)
    return cost.CPU.cheapest_merge(shapes)[1]


@lru_cache(maxsize=4096)
def _cheapest(
    shapes: Shapes,
    rows: int,
    path: Path,
    backward: bool,
    cached: bool,
    limits: Limits,
    on_gpu: bool,
) -> Sweep | None:
    require_chain(shapes)
    model = cost.GPU if on_gpu else cost.CPU
    direct, sweep = min(sweeps(shapes, rows, backward, limits, model), key=lambda option: option[0])
    if path == "direct" or direct < model.dense_cost(shapes, rows, backward, cached):
        return sweep
    return None


def sweeps(
    shapes: Shapes, rows: int, backward: bool, limits: Limits, model: CostModel = cost.CPU
) -> Iterator[tuple[float, Sweep]]:
    """The candidates and their costs.

    A step applies a group of merged cores (a, o, i, b). Going from the last group to the first, the
    state is (rows, earlier in modes | i, b | later out modes) and becomes (… | a, o | …), so
    nothing needs permuting. The mirrored sweep turns (… | a, i | …) into (… | o, b | …).
    """
    _, outputs, inputs, _ = cost.merged_shape(shapes)
    preferred = limits.backward_chunk if backward else limits.forward_chunk
    for cuts in _cuts(len(shapes)):
        groups = {start: shapes[start:stop] for start, stop in pairwise((0, *cuts, len(shapes)))}
        if any(
            len(g) > 1 and prod(cost.merged_shape(g)) >= outputs * inputs for g in groups.values()
        ):
            continue
        trees = [model.cheapest_merge(group, start)[1] for start, group in groups.items()]
        merging = sum(model.merge_cost(group, backward) for group in groups.values())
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
            # Every chunk reads all the matrices, so large matrices call for large chunks.
            split = min(max(preferred, 2 * max(s.m * s.k for s in steps)), limits.at_once)
            chunk = max(1, (limits.at_once if rows * width <= limits.at_once else split) // width)
            sweeping = model.sweep_cost(steps, mirrored, rows, chunk, backward)
            yield merging + sweeping, Sweep(steps, mirrored, chunk, inputs, outputs)


def _cuts(sites: int) -> Iterator[tuple[int, ...]]:
    """Ways to group the sites: every one into two or three groups, and the even one into more."""
    if sites == 1:
        yield ()
    for count in (1, 2):
        yield from combinations(range(1, sites), count)
    for groups in range(4, sites + 1):
        yield tuple(sites * n // groups for n in range(1, groups))
