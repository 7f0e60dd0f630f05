"""The cost model: estimated nanoseconds for building an MPO's matrix, or sweeping rows through it.

It is arithmetic on shapes and never times anything, so a run is repeatable to the bit. The
constants were fitted to float32 timings on two threads of a Xeon; only their ratios matter. A
`CostModel` scales them for a device. `backward` adds the gradients of the input and the cores.
"""

from dataclasses import dataclass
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
_COMPARE = 0.3  # the cores, to see that a cached matrix is current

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


@dataclass(frozen=True)
class CostModel:
    """What a device takes for each kind of work, relative to the constants above."""

    launch: float = 1.0
    arithmetic: float = 1.0
    memory: float = 1.0

    @lru_cache(maxsize=4096)  # noqa: B019 (the two models live as long as the process)
    def cheapest_merge(self, shapes: Shapes, first: int = 0) -> tuple[float, Tree]:
        """The kernels' cost, and the order, for merging cores whose sites start at `first`."""
        if len(shapes) == 1:
            return 0.0, first
        options: list[tuple[float, Tree]] = []
        for cut in range(1, len(shapes)):
            left_cost, left = self.cheapest_merge(shapes[:cut], first)
            right_cost, right = self.cheapest_merge(shapes[cut:], first + cut)
            a, o, i, bond = merged_shape(shapes[:cut])
            _, p, j, b = merged_shape(shapes[cut:])
            cost = self._product(1, a * o * i, bond, p * j * b) + self._copy(
                a * o * i * p * j * b, run=j * b
            )
            options.append((left_cost + right_cost + cost, (left, right)))
        return min(options, key=lambda option: option[0])

    def merge_cost(self, shapes: Shapes, backward: bool) -> float:
        """Merge neighbouring cores into one, and view it as a matrix."""
        kernels = self.cheapest_merge(shapes)[0] * (1 + backward * _MERGE_BACKWARD)
        return kernels + self._calls(6 * (len(shapes) - 1) + 1, backward)

    def dense_cost(self, shapes: Shapes, rows: int, backward: bool, cached: bool) -> float:
        """Build the matrix, or check the one that is `cached`, and multiply the rows by it."""
        _, m, k, _ = merged_shape(shapes)
        if cached:
            cost = sum(self.launch * _CALL + self.memory * _COMPARE * prod(s) for s in shapes)
        else:
            cost = self.merge_cost(shapes, backward)
        cost += (
            self._product(1, rows, k, m) + self.memory * _COPY * rows * m + self._calls(2, backward)
        )
        if backward:
            cost += self._product(1, rows, m, k) + self._product(1, m, rows, k)
        return cost

    def sweep_cost(
        self, steps: tuple[Step, ...], mirrored: bool, rows: int, chunk: int, backward: bool
    ) -> float:
        """Take the rows through the steps, `chunk` at a time. Merging cores is not included."""
        chunks = ceil(rows / chunk)
        size = ceil(rows / chunks)
        first, last = steps[0], steps[-1]
        inputs, outputs = first.lead * first.k * first.trail, last.lead * last.m * last.trail
        forward = [self._step(size * s.lead, s.m, s.k, s.trail) for s in steps]
        calls = sum(_step_calls(size * s.lead, s.m, s.k, s.trail) for s in steps) + 2
        each = (
            sum(forward) + self._copy(size * outputs) + self._calls(calls, backward and chunks == 1)
        )
        once = 0.0
        if mirrored:
            once += sum(self._copy(s.m * s.k, run=1) + self._calls(1, backward) for s in steps)
        if backward:
            each += sum(
                self._step(size * s.lead, s.k, s.m, s.trail)
                + self._gradient(size * s.lead, s.m, s.k, s.trail)
                for s in steps
            )
        if chunks > 1:
            each += self._copy(size * outputs)
            once += self._allocate(rows * outputs)
        if chunks > 1 and backward:  # the states are computed again
            each += sum(forward[:-1]) + self._copy(size * inputs) + self._calls(3 * calls, False)
            once += self.launch * _CHUNKED_BACKWARD + self._allocate(rows * inputs)
        return once + chunks * each

    def _step(self, lead: int, m: int, k: int, trail: int) -> float:
        if trail == 1:
            return self._product(1, lead, k, m)
        if lead > 1 and is_one_product(m, k, trail):
            transposes = self._copy(lead * k * trail, run=1) + self._copy(lead * m * trail, run=1)
            return self._product(1, lead * trail, k, m) + transposes
        return self._product(lead, m, k, trail)

    def _gradient(self, lead: int, m: int, k: int, trail: int) -> float:
        if is_one_product(m, k, trail):
            reading = self.memory * _TALL_READ * (m + k) * lead * trail
            return self._product(1, m, lead * trail, k) + reading
        summing = self.launch * _KERNEL + self.memory * _COPY * lead * m * k
        return self._product(lead, m, trail, k) + summing

    def _product(self, batch: int, m: int, k: int, n: int) -> float:
        """A batch of (m, k) @ (k, n)."""
        read, write = (_READ, _WRITE) if batch == 1 else (_BATCH_READ, _BATCH_WRITE)
        if min(m, n) == 1:
            read = _VECTOR_READ
        arithmetic = _MULTIPLY_ADD * m * k * ceil(n / _LANES) * _LANES
        each = self.arithmetic * arithmetic + self.memory * (read * (m + n) * k + write * m * n)
        return self.launch * _KERNEL + batch * each + self._allocate(batch * m * n)

    def _copy(self, elements: int, run: float = inf) -> float:
        each = self.memory * (_COPY + _TRANSPOSE / max(run, 4))
        return self.launch * _KERNEL + elements * each + self._allocate(elements)

    def _allocate(self, elements: int) -> float:
        return self.memory * _PAGE_FAULT * elements if elements >= _MAPPED_ELEMENTS else 0

    def _calls(self, count: int, backward: bool) -> float:
        return self.launch * count * (_CALL + backward * _BACKWARD_CALL)


CPU = CostModel()
GPU = CostModel(launch=0.3, arithmetic=0.003, memory=0.005)
"""Estimated from an H100's published rates. `scripts/benchmark.py gpu` fits them to a card."""


def _step_calls(lead: int, m: int, k: int, trail: int) -> int:
    if trail > 1 and lead == 1:
        return 2
    return 9 if trail > 1 and is_one_product(m, k, trail) else 3
