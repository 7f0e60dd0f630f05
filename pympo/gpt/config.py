"""The architecture of a PicoGPT."""

from dataclasses import asdict, dataclass

from pympo import limits
from pympo.errors import InputError


@dataclass(frozen=True)
class GPTConfig:
    """PicoGPT.jl's V, D, H, L, T and F, with its defaults. An `mlp_width` of 0 means 4 · width."""

    vocab_size: int = 65
    width: int = 128
    heads: int = 4
    layers: int = 4
    context: int = 256
    mlp_width: int = 0

    def __post_init__(self) -> None:
        if self.mlp_width == 0:
            object.__setattr__(self, "mlp_width", 4 * self.width)
        for name, size in asdict(self).items():
            if type(size) is not int or size < 1:
                raise InputError(f"{name} must be a whole number from 1 up, not {size!r}.")
        if self.width % self.heads:
            raise InputError(
                f"A width of {self.width} does not split into {self.heads} heads; "
                "make the width a multiple of the number of heads."
            )
        for limit, size, what in (
            (limits.ALPHABET, self.vocab_size, "The alphabet's size"),
            (limits.CONTEXT, self.context, "The context"),
            (limits.LAYERS, self.layers, "The number of layers"),
            (limits.DENSE_PARAMETERS, self.dense_parameters, "The dense parameter count"),
        ):
            limits.require_at_most(limit, size, what, "choose a smaller model")

    @property
    def dense_parameters(self) -> int:
        """The number of parameters when every layer is dense."""
        V, D, F = self.vocab_size, self.width, self.mlp_width
        norm, attention, mlp = 2 * D, 4 * (D * D + D), 2 * D * F + D + F
        return V * D + self.layers * (2 * norm + attention + mlp) + norm + V * D + V
