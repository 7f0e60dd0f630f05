"""The cost model: estimated nanoseconds for building an MPO's matrix, or sweeping rows through it.

It is arithmetic on shapes and never times anything, so a run is repeatable to the bit. The
constants were fitted to float32 timings on two threads of a Xeon; only their ratios matter.
`backward` adds the time of the gradients of the input and the cores.
"""

from functools import lru_cache
from math import ceil, inf, prod
from typing import NamedTuple, TypeAlias

Shapes = tuple[tuple[int, ...], ...]
"""(left bond, out, in, right bond) of each core."""

Tree: TypeAlias = "int | tuple[Tree, Tree]"
"""The order in which neighbouring cores are merged: a site, or a pair of trees."""

_CALL = 6000.0  # dispatching an operation
_KERNEL = 20000.0  # starting one that computes, rather than returns a view
_BACKWARD_CALL = 45000.0  # recording an operation and dispatching its derivative
_CHUNKED_BACKWARD = 130000.0  # the same for a sweep in chunks
_MERGE_BACKWARD = 1.9  # the gradients of a merge, relative to the merge
_MULTIPLY_ADD = 0.017
# For each element of ...
_READ = 0.39  # a product's operands
_WRITE = 0.51  # its result
_BATCH_READ = 0.14  # the same in a batch of products
_BATCH_WRITE = 0.45
_VECTOR_READ = 0.4  # the matrix of a matrix-vector product
_TALL_READ = 0.73  # the operands of a step's gradient, whose long sum is hard to share out
_COPY = 0.77  # a copy or a sum
_TRANSPOSE = 1.8  # a permuting copy, divided by the length of its contiguous runs
_PAGE_FAULT = 2.1  # a result so large that the allocator maps it afresh
_COMPARE = 0.3  # the cores, to see that a kept matrix is current

_LANES = 16  # a product's columns are computed this many at a time
_MAPPED_ELEMENTS = 2**23


class Step(NamedTuple):
    """A state (lead, k, trail) times the (m, k) matrix of `tree`, giving (lead, m, trail).

    `lead` counts for one row of input.
    """

    tree: Tree
    lead: int
    m: int
    k: int
    trail: int

    @property
    def width(self) -> int:
        """The elements of the larger state, for one row of input."""
        return self.lead * max(self.m, self.k) * self.trail


def is_one_product(m: int, k: int, trail: int) -> bool:
    """Whether transposing the state for a single product beats a batch of narrow products.

    A batch reads the (m, k) matrix once for each item, and forms as many gradients of it.
    """
    return trail == 1 or m * k > 5 * (m + k) * trail


def merged_shape(shapes: Shapes) -> tuple[int, int, int, int]:
    """The shape of the core that neighbouring cores merge into."""
    return shapes[0][0], prod(s[1] for s in shapes), prod(s[2] for s in shapes), shapes[-1][3]


@lru_cache(maxsize=4096)
def cheapest_merge(shapes: Shapes, first: int = 0) -> tuple[float, Tree]:
    """The cost of the kernels, and the order, for merging cores whose sites start at `first`."""
    if len(shapes) == 1:
        return 0.0, first
    options: list[tuple[float, Tree]] = []
    for cut in range(1, len(shapes)):
        left_cost, left = cheapest_merge(shapes[:cut], first)
        right_cost, right = cheapest_merge(shapes[cut:], first + cut)
        a, o, i, bond = merged_shape(shapes[:cut])
        _, p, j, b = merged_shape(shapes[cut:])
        cost = _product(1, a * o * i, bond, p * j * b) + _copy(a * o * i * p * j * b, run=j * b)
        options.append((left_cost + right_cost + cost, (left, right)))
    return min(options, key=lambda option: option[0])


def merge_cost(shapes: Shapes, backward: bool) -> float:
    """Merge neighbouring cores into one, and view it as a matrix."""
    kernels = cheapest_merge(shapes)[0] * (1 + backward * _MERGE_BACKWARD)
    return kernels + _calls(6 * (len(shapes) - 1) + 1, backward)


def dense_cost(shapes: Shapes, rows: int, backward: bool, kept: bool) -> float:
    """Build the matrix, or check the one that is `kept`, and multiply the rows by it."""
    _, m, k, _ = merged_shape(shapes)
    if kept:
        cost = sum(_CALL + _COMPARE * prod(shape) for shape in shapes)
    else:
        cost = merge_cost(shapes, backward)
    cost += _product(1, rows, k, m) + _COPY * rows * m + _calls(2, backward)
    if backward:
        cost += _product(1, rows, m, k) + _product(1, m, rows, k)
    return cost


def sweep_cost(
    steps: tuple[Step, ...], mirrored: bool, rows: int, chunk: int, backward: bool
) -> float:
    """Take the rows through the steps, `chunk` at a time. Merging cores is not included."""
    chunks = ceil(rows / chunk)
    size = ceil(rows / chunks)
    first, last = steps[0], steps[-1]
    inputs, outputs = first.lead * first.k * first.trail, last.lead * last.m * last.trail
    forward = [_step(size * s.lead, s.m, s.k, s.trail) for s in steps]
    calls = sum(_step_calls(size * s.lead, s.m, s.k, s.trail) for s in steps) + 2
    each = sum(forward) + _copy(size * outputs) + _calls(calls, backward and chunks == 1)
    once = 0.0
    if mirrored:
        once += sum(_copy(s.m * s.k, run=1) + _calls(1, backward) for s in steps)
    if backward:
        each += sum(
            _step(size * s.lead, s.k, s.m, s.trail) + _gradient(size * s.lead, s.m, s.k, s.trail)
            for s in steps
        )
    if chunks > 1:
        each += _copy(size * outputs)
        once += _allocate(rows * outputs)
    if chunks > 1 and backward:  # the states are computed again
        each += sum(forward[:-1]) + _copy(size * inputs) + _calls(3 * calls, False)
        once += _CHUNKED_BACKWARD + _allocate(rows * inputs)
    return once + chunks * each


def _step(lead: int, m: int, k: int, trail: int) -> float:
    if trail == 1:
        return _product(1, lead, k, m)
    if lead > 1 and is_one_product(m, k, trail):
        transposes = _copy(lead * k * trail, run=1) + _copy(lead * m * trail, run=1)
        return _product(1, lead * trail, k, m) + transposes
    return _product(lead, m, k, trail)


def _step_calls(lead: int, m: int, k: int, trail: int) -> int:
    if trail > 1 and lead == 1:
        return 2
    return 9 if trail > 1 and is_one_product(m, k, trail) else 3


def _gradient(lead: int, m: int, k: int, trail: int) -> float:
    if is_one_product(m, k, trail):
        return _product(1, m, lead * trail, k) + _TALL_READ * (m + k) * lead * trail
    return _product(lead, m, trail, k) + _KERNEL + _COPY * lead * m * k


def _product(batch: int, m: int, k: int, n: int) -> float:
    """A batch of (m, k) @ (k, n)."""
    read, write = (_READ, _WRITE) if batch == 1 else (_BATCH_READ, _BATCH_WRITE)
    if min(m, n) == 1:
        read = _VECTOR_READ
    arithmetic = _MULTIPLY_ADD * m * k * ceil(n / _LANES) * _LANES
    each = arithmetic + read * (m + n) * k + write * m * n
    return _KERNEL + batch * each + _allocate(batch * m * n)


def _copy(elements: int, run: float = inf) -> float:
    return _KERNEL + elements * (_COPY + _TRANSPOSE / max(run, 4)) + _allocate(elements)


def _allocate(elements: int) -> float:
    return _PAGE_FAULT * elements if elements >= _MAPPED_ELEMENTS else 0


def _calls(count: int, backward: bool) -> float:
    return count * (_CALL + backward * _BACKWARD_CALL)
