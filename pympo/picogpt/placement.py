"""Which layers of a new model are MPOs, and in what layout."""

from dataclasses import dataclass
from math import prod

from torch import nn

from pympo.errors import InputError, option
from pympo.nn.discovery import count_parameters, linear_layers, shape_of
from pympo.nn.modes import stated_layouts
from pympo.nn.weights import Weight, matching_names
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.model import PicoGPT
from pympo.tensor.layout import (
    Layout,
    choose_layout,
    largest_chi,
    low_rank_layout,
    require_reachable,
    size_at,
)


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
        if self.low_rank and (self.sites or self.modes):
            raise InputError(
                f"Low rank has two sites of its own; "
                f"choose {option('sites' if self.sites else 'modes')} or {option('low_rank')}."
            )

    def layouts(self, model: nn.Module) -> dict[str, Layout]:
        layers = linear_layers(model)
        names = matching_names(list(layers), self.targets or None)
        weights = [Weight({name: layers[name]}) for name in names]
        stated = stated_layouts(weights, self.modes, self.sites or None)
        default = low_rank_layout if self.low_rank else choose_layout
        return {weight.name: stated.get(weight) or default(*weight.shape) for weight in weights}

    def parameters_at(self, chi: int, config: GPTConfig) -> int:
        """The size of the whole model."""
        layouts, others = self._split(config)
        return others + size_at(layouts, chi)

    def chi_within(self, budget: int, config: GPTConfig) -> int:
        """The largest uniform bond at which the whole model fits in `budget` parameters."""
        layouts, others = self._split(config)
        require_reachable(budget, others + size_at(layouts, chi=1))
        return largest_chi(layouts, budget - others)

    def _split(self, config: GPTConfig) -> tuple[list[Layout], int]:
        """The layouts of the MPO layers, and the number of all other parameters."""
        model = skeleton(config)
        layers, layouts = linear_layers(model), self.layouts(model)
        replaced = sum(prod(shape_of(layers[name])) for name in layouts)
        return list(layouts.values()), count_parameters(model) - replaced


def skeleton(config: GPTConfig) -> PicoGPT:
    """A dense model with shapes and no values."""
    return PicoGPT._without_values(config, "".join(map(chr, range(config.vocab_size))))
