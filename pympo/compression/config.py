"""What a compression is asked to reach, and which weights that concerns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Literal

from torch import nn

from pympo.compression.size import PicoGPTPrices, Prices
from pympo.errors import InputError, option
from pympo.nn.checks import require_compressible
from pympo.nn.discovery import linear_layers
from pympo.nn.formats.network_slice import slices_by_stack
from pympo.nn.indirect import is_convolution
from pympo.nn.modes import ModeRule, require_sites, stated_layouts
from pympo.nn.weights import Weight, find_weights, matching_weights
from pympo.tensor.layout import Layout, require_positive_integers
from pympo.tensor.truncation import require_tolerance

FINAL_SWEEPS = 20


@dataclass(frozen=True)
class CompressionConfig:
    """The fields down to `sites` are the arguments of `pympo.compress`."""

    chi: int | None = None
    tol: float | None = None
    budget: float | None = None
    targets: str | Sequence[str] | None = None
    method: Literal["als", "svd"] = "als"
    size: int | None = None
    """In bytes."""
    bits: int | None = None
    modes: tuple[str, ...] = ()
    """As `checked_modes` gives them."""
    sites: int | None = None
    defer_rounding: bool = False
    """If it `rounds_last`, stop at the floats. They are to be healed, and then rounded."""
    factorises: bool = True
    """Whether a size may choose factors and codebooks. Benchmarks measure what they add."""
    encoder: frozenset[nn.Module] = frozenset()
    """The layers whose weights become int8 as an ONNX export loads. The pipeline finds them."""
    is_encoder_decoder: bool = False
    """Then the layers may have 5 or 6 bits too. The pipeline finds it out."""
    prices: Prices = field(default_factory=Prices)
    """What things take of a size. The pipeline sets the model's own."""
    reserved: int = 0
    """The bytes of `size` that a folder's other files take, such as its tokenizer."""

    def __post_init__(self) -> None:
        others = self.is_uniform or self.size is not None
        if others == (self.budget is not None) and (others or self.bits is None):
            raise InputError(
                f"Give either a {option('size')} in bytes, a {option('budget')} in parameters, or "
                f"{option('chi')} (the largest bond) or {option('tol')} (the error); or "
                f"{option('bits')} alone, to round without factorising. A bond or an error also "
                "combines with a size."
            )
        if self.bits not in (None, 4, 8):
            raise InputError(f"{option('bits')} is 4 or 8, not {self.bits!r}.")
        require_sites(self.sites)
        if self.states_layouts and self.counts_bytes:
            raise InputError(
                f"{option('size')} and {option('bits')} alone make no MPOs; give "
                f"{option('modes' if self.modes else 'sites')} with {option('chi')}, "
                f"{option('tol')} or {option('budget')}."
            )
        if self.chi is not None:
            require_positive_integers(option("chi"), self.chi)
        require_tolerance(self.tol)
        if self.method not in ("als", "svd"):
            raise InputError(f'{option("method")} is "als" or "svd", not {self.method!r}.')

    @property
    def is_uniform(self) -> bool:
        """Whether every layer gets the same bond or error, so that nothing is allocated."""
        return self.chi is not None or self.tol is not None

    @property
    def states_layouts(self) -> bool:
        return bool(self.modes or self.sites)

    @property
    def only_rounds(self) -> bool:
        return self.counts_bytes and self.size is None

    @property
    def rounds_last(self) -> bool:
        """Whether the model is factorised first, and then rounded as `rounding` says."""
        return not self.counts_bytes and (self.size is not None or self.bits is not None)

    @property
    def rounding(self) -> "CompressionConfig":
        return replace(self, chi=None, tol=None, budget=None, modes=(), sites=None)

    @property
    def counts_bytes(self) -> bool:
        """Whether candidates cost bytes, and not parameters."""
        return self.budget is None and not self.is_uniform

    @property
    def precisions(self) -> tuple[int, ...]:
        """The bits that a rounded matrix may have. A language model has no kernel for 3."""
        if self.bits is not None:
            return (self.bits,)
        if isinstance(self.prices, PicoGPTPrices):  # its files are for PyTorch and Julia
            return 8, 6, 5, 4, 3, 2
        return (8, 4, 3, 2) if self.encoder else (8, 4, 2)

    def in_int8(self, weight: Weight) -> bool:
        """Whether its grid has to be exact in int8, which costs a few percent of squared error."""
        return not self.encoder.isdisjoint(weight.linears) and not weight.embeddings

    @property
    def sweeps(self) -> int:
        """The most sweeps of alternating least squares that one layer gets."""
        return FINAL_SWEEPS if self.method == "als" else 0

    def weights(self, model: nn.Module) -> dict[Weight, str | None]:
        """The weights that it concerns, each with the reason to skip it if there is one.

        `chi` and `tol` take an embedding, or a head that is tied to one, only if `targets` or
        `modes` names it.
        """
        require_compressible(model, as_a_whole=not self.is_uniform)
        found = find_weights(model)
        tables = set()
        if self.targets is None and self.is_uniform:
            tables = {w for w in found if w.embeddings and not self._has_modes_for(w)}
        found = [weight for weight in found if weight.linears or weight not in tables]
        found = matching_weights(found, self.targets)
        chosen = {}
        places = {name: place for place, name in enumerate(linear_layers(model))}
        for weight in sorted(found, key=lambda w: min(places.get(n, inf) for n in w.names)):
            weight.require_values()
            chosen[weight] = weight.skip_reason or (_tie(weight) if weight in tables else None)
            if self.is_uniform and is_convolution(weight.layers[0]):
                chosen[weight] = "a convolution, which a budget, a size or bits would compress"
        forms = {weight.form: weight for weight in chosen if not weight.obstacle}
        for slices in slices_by_stack(model).values() if self.counts_bytes else ():
            if all(each in forms for each in slices):  # a network is rounded whole, or not at all
                chosen |= {forms[each]: None for each in slices}
        return chosen

    def layouts(self, weights: Mapping[Weight, str | None]) -> dict[Weight, Layout]:
        """Those that `modes` and `sites` state for the `weights` that are free to change.

        A budget cuts an embedding into bands, which `sites` alone does not prevent.
        """
        for weight, reason in weights.items():
            if reason and self._has_modes_for(weight):
                raise InputError(
                    f"{weight.name or 'The layer'} has to stay as it is ({reason}); "
                    f"choose {option('modes')} that do not match it."
                )
        free = [weight for weight, reason in weights.items() if not reason]
        if not self.is_uniform:
            free = [w for w in free if not w.embeddings or self._has_modes_for(w)]
        return stated_layouts(free, self.modes, self.sites)

    def _has_modes_for(self, weight: Weight) -> bool:
        return any(ModeRule.parse(rule).names(weight) for rule in self.modes)


def _tie(weight: Weight) -> str | None:
    tables = (name for name, user in weight.users.items() if user in weight.embeddings)
    return next((f"tied to {name}" for name in tables), None)
