"""The model that a compressed one was made from, as the compressed one's config.json records it.

    pympo_original           Its name on the hub, or ./NAME for a local folder of that name
    pympo_original_sha256    The `fingerprint` of its weights
    pympo_original_revision  Its revision on the hub

Only the first key is required, and it may also be an absolute path.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pympo.errors import InputError, option
from pympo.hf import hub
from pympo.hf.folder_files import ORIGINAL
from pympo.hf.huggingface import origin_of, read_huggingface
from pympo.nn.discovery import fingerprint
from pympo.store.names import is_huggingface
from pympo.system.locations import is_absolute, likely_paths, remember_location
from pympo.system.progress import remark

_KEYS = {"name": ORIGINAL, "sha256": f"{ORIGINAL}_sha256", "revision": f"{ORIGINAL}_revision"}


@dataclass(frozen=True)
class Original:
    name: str
    sha256: str | None = None
    revision: str | None = None

    @classmethod
    def of(cls, model: Any, folder: Path) -> Self:
        """Describe a model that was loaded from `folder`, with the weights that it has now."""
        name, sha256 = hub.portable_name(folder), fingerprint(model)
        if not is_absolute(name):
            return cls(name, sha256, folder.name)
        remember_location(sha256, [str(folder.resolve())])
        return cls(f"./{folder.resolve().name}", sha256)

    @classmethod
    def recorded_in(cls, config: Any) -> Self | None:
        values = {field: getattr(config, key, None) for field, key in _KEYS.items()}
        texts = {field: value for field, value in values.items() if isinstance(value, str)}
        return cls(**texts) if "name" in texts else None

    def open(self, compressed: Any) -> Any:
        """Find and open it, for the model that records it. One with other weights is refused."""
        problem = "which cannot be found"
        for folder in self._candidates(origin_of(compressed)):
            model = read_huggingface(folder)
            if self._describes(model):
                remark(f"Comparing with {hub.portable_name(folder)}.")
                return model
            problem = f"but {folder} holds other weights than it had"
        raise InputError(
            f"The model was made from {self.name}, {problem}; "
            f"name the original with {option('original')}."
        )

    def _describes(self, model: Any) -> bool:
        """Without a hash, only a compressed model that was saved over its original is detected."""
        if self.sha256 is None:
            return self.recorded_in(model.config) != self
        return fingerprint(model) == self.sha256

    def _candidates(self, compressed: Path | None) -> Iterable[Path]:
        if not (is_absolute(self.name) or self.name.startswith("./")):
            return hub.revisions_of(self.name, self.revision)
        beside = [compressed.resolve().parent / self.name] if compressed else []
        return filter(is_huggingface, likely_paths(self.sha256 or "", [*beside, Path(self.name)]))


def record_original(config: Any, original: Original | None) -> None:
    """Make the config name this original, or none."""
    for field, key in _KEYS.items():
        vars(config).pop(key, None)
        if value := original and getattr(original, field):
            setattr(config, key, value)
