"""Sums, products and rounding of MPOs, beside quimb, torchTT and tntorch.

- Every library gets the same random float64 cores, already in its own class. Only the operation is
  timed. Its result must equal pympo's, in its bonds and as an operator, or the run stops.
- Rounding cuts a sum back to the bonds of its terms. torchTT and tntorch truncate from the last
  bond to the first, so they get the chain mirrored, which makes their result the same.
- tntorch has no product of MPOs. It rounds by SVD or by eigenvectors, and the faster one counts.
- Contestants take turns, and the median of each one's best turn counts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from itertools import product
from operator import add, matmul
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import torch

from benchmarks.report import duration, table
from benchmarks.timing import race
from pympo import MPO, PympoError

PEERS = ("quimb", "torchTT", "tntorch")
CHAINS = {4: 8, 60: 2}
"""Sites → mode: a 4096 × 4096 layer, and a chain of spins."""
CHIS = (4, 16)
ROUNDS, SECONDS = 5, 0.1


@dataclass(frozen=True)
class Library:
    load: Callable[[MPO], Any]
    unload: Callable[[Any], MPO]
    round: Callable[[Any, int], Any]
    operations: tuple[str, ...] = ("sum", "product", "rounding")
    multiply: Callable[[Any, Any], Any] = matmul
    rounds_backwards: bool = False


def libraries() -> dict[str, Library]:
    import quimb.tensor as qtn
    import tntorch
    import torchtt

    def to_quimb(A: MPO) -> Any:
        first, *inner, last = (core.numpy() for core in A.cores)
        return qtn.MatrixProductOperator([first[0], *inner, last[..., 0]], shape="ludr")

    def from_quimb(A: Any) -> MPO:
        A.permute_arrays("ludr")
        first, *inner, last = A.arrays
        return MPO([first[None], *inner, last[..., None]])

    def round_in_quimb(A: Any, chi: int) -> Any:
        A = A.copy()  # a shallow copy, since it compresses in place
        A.compress(form="left", max_bond=chi, cutoff=0.0)
        return A

    def in_tntorch(algorithm: str, operations: tuple[str, ...]) -> Library:
        return Library(
            lambda A: tntorch.Tensor([core.flatten(1, 2) for core in A.cores]),
            lambda A: MPO([c.unflatten(1, (CHAINS[len(A.cores)], -1)) for c in A.cores]),
            lambda A, chi: tntorch.round_tt(A, rmax=chi, algorithm=algorithm),
            operations,
            rounds_backwards=True,
        )

    return {
        "pympo": Library(MPO, MPO, MPO.round),
        "quimb": Library(to_quimb, from_quimb, round_in_quimb, multiply=lambda A, B: A.apply(B)),
        "torchTT": Library(
            lambda A: torchtt.TT(list(A.cores)),
            lambda A: MPO(A.cores),
            lambda A, chi: A.round(rmax=chi),
            rounds_backwards=True,
        ),
        "tntorch": in_tntorch("svd", ("sum", "rounding")),
        "tntorch eig": in_tntorch("eig", ("rounding",)),
    }


def measure() -> dict[str, Any]:
    try:
        versions = {peer: version(peer) for peer in PEERS}
    except PackageNotFoundError as error:
        raise PympoError(f"{error.name} is missing; docs/performance.md installs it.") from error
    contestants, cases = libraries(), []
    for operation, sites, chi in product(("sum", "product", "rounding"), CHAINS, CHIS):
        seconds = measure_case(contestants, operation, sites, chi)
        cases.append({"operation": operation, "sites": sites, "chi": chi, "seconds": seconds})
    return {"versions": versions, "cases": cases}


def measure_case(
    contestants: dict[str, Library], operation: str, sites: int, chi: int
) -> dict[str, float]:
    A, B, probe = (_random_mpo(sites, bond) for bond in (chi, chi, 2))
    calls, fingerprints = {}, {}
    for name, library in contestants.items():
        if operation not in library.operations:
            continue
        oriented = _mirrored if operation == "rounding" and library.rounds_backwards else MPO
        if operation == "rounding":
            calls[name] = partial(library.round, library.load(oriented(A + B)), chi)
        else:
            combine = add if operation == "sum" else library.multiply
            calls[name] = partial(combine, library.load(A), library.load(B))
        result = oriented(library.unload(calls[name]()))
        # The norm of a difference of products would take minutes. Unequal MPOs all but surely
        # differ in their overlaps with others.
        fingerprints[name] = torch.stack([each.dot(result) for each in (A, B, probe)]), result.bonds
        (theirs, bonds), (ours, our_bonds) = fingerprints[name], fingerprints["pympo"]
        if bonds != our_bonds or not torch.allclose(theirs, ours, rtol=1e-7, atol=0):
            raise PympoError(f"{name}'s {operation} at {sites} sites differs from pympo's.")
    return race(calls, ROUNDS, SECONDS)


def _random_mpo(sites: int, chi: int) -> MPO:
    mode, bonds = CHAINS[sites], [1, *[chi] * (sites - 1), 1]
    A = MPO(torch.randn(bonds[k], mode, mode, bonds[k + 1]).double() for k in range(sites))
    return A / A.norm()


def _mirrored(A: MPO) -> MPO:
    return MPO(core.transpose(0, 3).contiguous() for core in reversed(A.cores))


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    rows, speeds = [], []
    for case in results["cases"]:
        ours, *theirs = (
            min((t for name, t in case["seconds"].items() if name.startswith(each)), default=None)
            for each in ("pympo", *PEERS)
        )
        speeds.append(min(filter(None, theirs)) / ours)
        times = [duration(t) if t else "–" for t in (ours, *theirs)]
        rows.append([case["operation"].title(), case["sites"], case["chi"], *times])
        rows[-1].append(f"{speeds[-1]:.2f}×")
    peers = [f"{peer} {results['versions'][peer]}" for peer in PEERS]
    header = ["Operation", "Sites", "χ", "pympo", *peers, "Speed over the best"]
    summary = (
        f"Over the best peer, pympo's speed is {geometric_mean(speeds):.2f}× as a geometric mean, "
        f"and {min(speeds):.2f}× at worst."
    )
    return {"algebra": f"{table(header, rows)}\n\n{summary}"}
