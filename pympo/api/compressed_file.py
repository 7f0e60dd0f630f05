"""The file that `pympo.compress` writes: its bytes, and the values that it will hold."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from pympo.compression.config import CompressionConfig
from pympo.compression.size import PicoGPTPrices, file_bytes, megabytes
from pympo.errors import InputError, PympoError, option
from pympo.hf.folder_files import readable_weights
from pympo.nn.checks import copy_model
from pympo.nn.discovery import count_bytes
from pympo.nn.weights import find_weights, matching_weights
from pympo.picogpt.model import PicoGPT
from pympo.store.base import Store
from pympo.store.container import contents_of, pack
from pympo.store.joined import is_bfloat16_vector
from pympo.training.distillation import is_rounded

_CLEARLY_SMALLER = 0.9  # a file may leave out a few small tensors, without having rounded any


@dataclass(frozen=True)
class OriginalSize:
    """The bytes of the original's weights."""

    stored: int
    """In its own file, or `estimated` if it has none."""
    estimated: int
    """By `file_bytes`, with which a result is compared."""
    elsewhere: int = 0
    """At most in the MPO file, if it is a PicoGPT, since a size bounds that too."""

    @classmethod
    def of(cls, network: nn.Module, source: Path | None) -> Self:
        estimated = _file_bytes(network, network.state_dict(keep_vars=True))
        stored = min(estimated, weights_bytes(source)) if source else estimated
        has_fewer_bits = stored < _CLEARLY_SMALLER * tensor_bytes(network)  # as from save(bits=8)
        elsewhere = PicoGPTPrices().model(network) if isinstance(network, PicoGPT) else 0
        return cls(stored, stored if has_fewer_bits else estimated, elsewhere)

    def fits_in(self, config: CompressionConfig) -> bool:
        if config.size is None or config.rounds_last:
            return False
        return max(self.stored, self.elsewhere) + config.reserved <= config.size


@dataclass(frozen=True)
class CompressedFile:
    path: Path
    config: CompressionConfig
    original: OriginalSize
    rounds: bool
    """Whether it holds in 8 bits the floats that compression leaves, such as convolutions."""

    def preview(self, network: nn.Module) -> tuple[nn.Module, int]:
        """The network as it would load from the file, and about the file's bytes."""
        state = network.state_dict(keep_vars=True)
        if not self.rounds:
            return network, _file_bytes(network, state)
        stored, metadata = pack(state, {}, 8, self._rounded(network))
        nbytes = _file_bytes(network, stored)
        rounded = [n for n in state if f"{n}/codes" in stored]
        values = contents_of(self.path, stored, metadata).tensors
        changes = {state[n]: nn.Parameter(values[n].to(state[n].device)) for n in rounded}
        return sharing_copy(network, changes) if changes else network, nbytes

    def require_no_larger(self, nbytes: int) -> None:
        if nbytes <= self.original.estimated:
            return
        if replace(self.original, elsewhere=0).fits_in(self.config):
            for_julia = f", or give {option('bits', 8)} alone for a small MPO file"
            remedy = "use it as it is" + (for_julia if self.original.elsewhere else "")
            raise InputError(
                f"The model's own file has {megabytes(self.original.stored)}, and already fits in "
                f"that {option('size')}; {remedy}."
            )
        remedy = "compress further" + ("" if self.rounds else f", add {option('bits', 8)}")
        raise InputError(
            f"The result would take {megabytes(nbytes)}, which is more than the original's "
            f"{megabytes(self.original.stored)}, so nothing was written; {remedy}, or keep the "
            "original."
        )

    def write(self, store: Store, network: nn.Module) -> int:
        """Returns the bytes of the weights."""
        store.write(network, self.path, 8 if self.rounds else None, self._rounded(network))
        written, size = weights_bytes(self.path), self.config.size
        if size is not None and (total := written + self.config.reserved) > size:
            raise PympoError(
                f"{self.path} takes {total:,} bytes, which is over the "
                f"{megabytes(size)} asked for; ask for a little less."
            )
        return written

    def _rounded(self, network: nn.Module) -> set[Tensor] | None:
        """None stands for all parameters."""
        return None if self.config.targets is None else targeted(network, self.config)


def tensor_bytes(network: nn.Module) -> int:
    """Of its tensors as they are stored. A rounded PicoGPT's file has some vectors in bfloat16."""
    halved = filter(is_bfloat16_vector, network.parameters()) if _is_joined(network) else ()
    return count_bytes(network) - sum(vector.nbytes - 2 * len(vector) for vector in halved)


def _is_joined(network: nn.Module) -> bool:
    return isinstance(network, PicoGPT) and is_rounded(network)


def _file_bytes(network: nn.Module, state: Mapping[str, Tensor]) -> int:
    return PicoGPTPrices().model(network) if _is_joined(network) else file_bytes(state)


def targeted(network: nn.Module, config: CompressionConfig) -> set[Tensor]:
    """The parameters of the layers that match the `targets`."""
    weights = matching_weights(find_weights(network), config.targets)
    return {p for weight in weights for layer in weight.layers for p in layer.parameters()}


def sharing_copy(network: nn.Module, changes: dict[Any, nn.Parameter] | None = None) -> nn.Module:
    """A copy that has the very same parameters, but for the `changes`."""
    return copy_model(network, {p: p for p in network.parameters()} | (changes or {}))


def weights_bytes(path: Path) -> int:
    """Of a model file, or of the weights in a folder."""
    return sum(f.stat().st_size for f in (readable_weights(path) if path.is_dir() else [path]))
