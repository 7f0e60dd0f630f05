"""Which layers of a new model are MPOs, and in what layout."""

from dataclasses import dataclass

from torch import nn

from pympo.nn.discovery import count_parameters
from pympo.nn.modes import mpo_layouts, require_one_layout
from pympo.nn.weights import Weight, find_weights, matching_weights
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.model import PicoGPT
from pympo.tensor.layout import Layout, largest_chi, require_reachable, size_at


@dataclass(frozen=True)
class Placement:
    """The default is the paper's: every linear layer, in its default layout."""

    targets: tuple[str, ...] = ()
    """Globs, as `compress` takes them. None at all means every layer."""
    sites: int = 0
    """If positive, balanced modes on so many sites."""
    low_rank: bool = False
    modes: tuple[str, ...] = ()
    """As `checked_modes` gives them. They come before `sites`."""

    def __post_init__(self) -> None:
        require_one_layout(*self.layout)

    @property
    def layout(self) -> tuple[tuple[str, ...], int | None, bool]:
        """The arguments of `mpo_layouts`."""
        return self.modes, self.sites or None, self.low_rank

    def layouts(self, model: nn.Module) -> dict[Weight, Layout]:
        """Those in a PicoGPT, whose embedding always stays dense."""
        linear = [weight for weight in find_weights(model) if weight.linears]
        return mpo_layouts(matching_weights(linear, self.targets or None), *self.layout)

    def parameters_at(self, chi: int, config: GPTConfig) -> int:
        """The size of the whole PicoGPT."""
        layouts = self.layouts(model := skeleton(config))
        return _other_parameters(model, layouts) + size_at([*layouts.values()], chi)

    def chi_within(self, budget: int, config: GPTConfig) -> int:
        return chi_within(budget, model := skeleton(config), self.layouts(model))


def chi_within(budget: int, model: nn.Module, layouts: dict[Weight, Layout]) -> int:
    """The largest uniform bond at which the whole model fits in `budget` parameters."""
    others = _other_parameters(model, layouts)
    require_reachable(budget, others + size_at([*layouts.values()], chi=1))
    return largest_chi([*layouts.values()], budget - others)


def _other_parameters(model: nn.Module, layouts: dict[Weight, Layout]) -> int:
    return count_parameters(model) - sum(weight.parameters for weight in layouts)


def skeleton(config: GPTConfig) -> PicoGPT:
    """A dense model with shapes and no values."""
    return PicoGPT._without_values(config, "".join(map(chr, range(config.vocab_size))))
