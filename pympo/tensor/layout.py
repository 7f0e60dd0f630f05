"""How the rows and columns of a matrix are split over the sites of an MPO."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from math import ceil, isqrt, log, prod
from numbers import Integral

from pympo.errors import InputError

Modes = tuple[int, ...]
Chi = int | Sequence[int]
"""One size for every bond, or a size for each."""

PAPER_MODES: dict[tuple[int, int], tuple[Modes, Modes]] = {
    (128, 128): ((8, 16), (8, 16)),
    (512, 128): ((8, 8, 8), (4, 4, 8)),
    (128, 512): ((4, 4, 8), (8, 8, 8)),
    (65, 128): ((5, 13), (8, 16)),
}
"""(out features, in features) → (out modes, in modes), from the paper's table of factorisations."""

_LARGEST_MEAN_SITE = 200  # gives the paper's two sites at 128 × 128 and three at 512 × 128
_LARGEST_MODE_RATIO = 4  # a size whose factors lie further apart is padded


@dataclass(frozen=True)
class Layout:
    """The modes of an (out_features, in_features) matrix.

    Where the modes multiply to more than the features, the matrix is the MPO's top left corner.
    """

    out_features: int
    in_features: int
    out_modes: Modes
    in_modes: Modes

    def __post_init__(self) -> None:
        if len(self.out_modes) != len(self.in_modes) or not self.out_modes:
            raise InputError(
                f"out_modes {self.out_modes} and in_modes {self.in_modes} must have the same "
                "length, one entry for each site."
            )
        for side, modes, size in (
            ("out", self.out_modes, self.out_features),
            ("in", self.in_modes, self.in_features),
        ):
            if prod(modes) < size:
                raise InputError(
                    f"{side}_modes {modes} multiply to {prod(modes)}; "
                    f"choose modes that multiply to at least {size}."
                )

    @property
    def sites(self) -> int:
        return len(self.out_modes)

    def clamp(self, chi: Chi) -> tuple[int, ...]:
        """The L − 1 inner bonds for `chi`, each cut to the largest rank that it can have."""
        inner = list(chi) if isinstance(chi, Sequence) else [chi] * (self.sites - 1)
        require_positive_integers("chi", chi)
        if len(inner) != self.sites - 1:
            raise InputError(
                f"chi has {len(inner)} entries; give one for each of the {self.sites - 1} bonds."
            )
        bonds = [1, *map(int, inner), 1]
        sizes = [o * i for o, i in zip(self.out_modes, self.in_modes, strict=True)]
        for k in range(1, self.sites):
            bonds[k] = min(bonds[k], bonds[k - 1] * sizes[k - 1])
        for k in reversed(range(1, self.sites)):
            bonds[k] = min(bonds[k], bonds[k + 1] * sizes[k])
        return tuple(bonds[1:-1])

    def core_shapes(self, bonds: Sequence[int]) -> list[tuple[int, int, int, int]]:
        """(left bond, out, in, right bond) of each core, given the inner bonds."""
        return list(zip((1, *bonds), self.out_modes, self.in_modes, (*bonds, 1), strict=True))

    def parameters(self, bonds: Sequence[int]) -> int:
        return sum(map(prod, self.core_shapes(bonds)))


def choose_layout(
    out_features: int,
    in_features: int,
    out_modes: Sequence[int] | None = None,
    in_modes: Sequence[int] | None = None,
) -> Layout:
    """The given modes, or else the paper's for its four shapes, or else balanced ones.

    Balanced out modes rise while the in modes fall, which evens out the sizes of the cores.
    """
    require_positive_integers("out_features", out_features)
    require_positive_integers("in_features", in_features)
    given = out_modes if out_modes is not None else in_modes
    if given is not None:
        sites = max(1, len(given))
    elif (out_features, in_features) in PAPER_MODES:
        return Layout(out_features, in_features, *PAPER_MODES[out_features, in_features])
    else:
        sites = max(2, ceil(log(out_features * in_features, _LARGEST_MEAN_SITE)))
    if out_modes is None:
        out_modes = balanced_modes(out_features, sites)
    if in_modes is None:
        in_modes = balanced_modes(in_features, sites)[::-1]
    require_positive_integers("out_modes", out_modes)
    require_positive_integers("in_modes", in_modes)
    return Layout(out_features, in_features, tuple(map(int, out_modes)), tuple(map(int, in_modes)))


def balanced_layout(out_features: int, in_features: int, sites: int) -> Layout:
    return choose_layout(out_features, in_features, balanced_modes(out_features, sites))


def low_rank_layout(out_features: int, in_features: int) -> Layout:
    """All rows on one site and all columns on the other: the bond is then the matrix's rank."""
    return Layout(out_features, in_features, (out_features, 1), (1, in_features))


def size_at(layouts: Sequence[Layout], chi: int) -> int:
    """The parameters of these MPOs together, at one bond."""
    return sum(layout.parameters(layout.clamp(chi)) for layout in layouts)


def largest_chi(layouts: Sequence[Layout], parameters: float) -> int:
    """The largest bond, from 1 up, that is not clamped away and fits in so many parameters."""
    sizes = pairwise(size_at(layouts, chi) for chi in count(1))
    return next(chi for chi, (now, then) in enumerate(sizes, 1) if not now < then <= parameters)


def balanced_modes(size: int, sites: int) -> Modes:
    """The most even rising factors of the first number from `size` on that factors well."""
    most_even = (
        min(_factorisations(padded, sites), key=lambda modes: (sum(modes), modes[-1]))
        for padded in count(size)
    )
    return next(modes for modes in most_even if modes[-1] <= _LARGEST_MODE_RATIO * modes[0])


def _factorisations(size: int, sites: int, smallest: int = 1) -> Iterator[Modes]:
    if sites == 1:
        yield (size,)
        return
    for mode in range(smallest, isqrt(size) + 1):
        if size % mode == 0:
            yield from ((mode, *rest) for rest in _factorisations(size // mode, sites - 1, mode))


def require_positive_integers(name: str, value: int | Sequence[int]) -> None:
    entries = value if isinstance(value, Sequence) else [value]
    if not all(isinstance(n, Integral) and not isinstance(n, bool) and n > 0 for n in entries):
        raise InputError(f"{name} takes whole numbers from 1 up, not {value!r}.")


def require_reachable(budget: int, smallest: int, explanation: str = "") -> None:
    if budget < smallest:
        raise InputError(
            f"A budget of {budget:,} parameters is impossible{explanation}; "
            f"the smallest possible is {smallest}."
        )
