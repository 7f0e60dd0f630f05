"""The sizes of a PicoGPT."""

from dataclasses import asdict, dataclass

from pympo import limits
from pympo.errors import InputError


@dataclass(frozen=True)
class Sizes:
    """Those of a language model of any architecture. `GPTConfig` describes them."""

    vocab_size: int
    width: int
    heads: int
    layers: int
    context: int
    mlp_width: int

    def __post_init__(self) -> None:
        for name, size in asdict(self).items():
            if type(size) is not int or size < 1:
                raise InputError(f"{name} must be a whole number from 1 up, not {size!r}.")
        remedy = "choose a smaller model"
        limits.require_at_most(limits.CONTEXT, self.context, "The context", remedy)
        limits.require_at_most(limits.LAYERS, self.layers, "The number of layers", remedy)


@dataclass(frozen=True)
class GPTConfig(Sizes):
    """The sizes of a `PicoGPT`. The defaults and the letters are PicoGPT.jl's.

    Attributes:
        vocab_size: V, the number of characters in the alphabet.
        width: D, the size of each token's vector. It must be a multiple of `heads`.
        heads: H, the number of attention heads in a block.
        layers: L, the number of blocks.
        context: T, the most tokens that the model reads at once.
        mlp_width: F, the hidden size of each block's MLP. 0 stands for 4 · width.

    Example:
        >>> import pympo
        >>> config = pympo.GPTConfig(width=64, layers=2)
        >>> config.mlp_width, config.dense_parameters
        (256, 108481)
    """

    vocab_size: int = 65
    width: int = 128
    heads: int = 4
    layers: int = 4
    context: int = 256
    mlp_width: int = 0

    def __post_init__(self) -> None:
        if self.mlp_width == 0:
            object.__setattr__(self, "mlp_width", 4 * self.width)
        super().__post_init__()
        if self.width % self.heads:
            raise InputError(
                f"A width of {self.width} does not split into {self.heads} heads; "
                "make the width a multiple of the number of heads."
            )
        for limit, size, what in (
            (limits.ALPHABET, self.vocab_size, "The alphabet's size"),
            (limits.DENSE_PARAMETERS, self.dense_parameters, "The dense parameter count"),
        ):
            limits.require_at_most(limit, size, what, "choose a smaller model")

    @property
    def dense_parameters(self) -> int:
        """The number of parameters when every layer is dense."""
        V, D, F = self.vocab_size, self.width, self.mlp_width
        norm, attention, mlp = 2 * D, 4 * (D * D + D), 2 * D * F + D + F
        return V * D + self.layers * (2 * norm + attention + mlp) + norm + V * D + V
