"""The files that compete for one model: its float32 export, the rivals' and pympo's."""

import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import pympo
from benchmarks.deployed.runtime import Session, added_memory, folder_bytes, quantise
from benchmarks.deployed.workloads import Workload
from benchmarks.pretrained import Row, Workshop
from benchmarks.timing import in_fresh_process, race
from pympo.api.models import open_model, open_task
from pympo.cli import main
from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import shrink
from pympo.compression.size import parse_size
from pympo.hf.store import HuggingFaceStore
from pympo.tasks import task_for


class Contest:
    """Every step is remembered in the workshop's folder, so a stopped run goes on where it was."""

    def __init__(self, shop: Workshop, name: str, source: str, data: Path | None = None) -> None:
        self._shop, self._name, self.source, self._data = shop, name, source, data
        self.tokenizer = open_task(source).tokenizer
        self._rows: dict[str, Row] = {"float32": {"family": "original", "label": "float32"}}
        self.original = self._exported("float32", source)
        for bits, label in ((8, "onnxruntime int8"), (4, "onnxruntime 4 bits")):
            key = f"onnxruntime{bits}"
            self._remembered(key, partial(quantise, self.original, self._file(key), bits))
            self._rows[key] = {"family": "onnxruntime", "label": label}

    def add(self, flags: str, data: Path | None = None, note: str = "") -> str:
        """A row for `pympo compress` with these flags. Returns its key."""
        key = _key(flags + note)
        cost = self.compressed(key, flags, data)
        self._exported(key, self.folder(key))
        family = "variant" if note else "pympo"
        self._rows[key] = {"family": family, "label": f"pympo `{flags}`{note}", **cost}
        return key

    def add_rounding_only(self, size: str) -> None:
        """A row for the same allocation and rounding, without factors or codebooks."""
        key, data = f"rounding{size}", self._data
        work = _round_only, self.source, parse_size(size), data, self.folder(key)
        cost = self._shop.cost(f"{self._name}-{key}", *work)
        self._exported(key, self.folder(key))
        self._rows[key] = {"family": "rounding", "label": f"pympo's rounding alone, {size}", **cost}

    def compressed(self, key: str, flags: str, data: Path | None = None) -> Row:
        words = [self.source, *shlex.split(flags), "--out", str(self.folder(key)), "--force"]
        words += ["--data", str(data or self._data)] if data or self._data else []
        return self._shop.cost(f"{self._name}-{key}", _command, words)

    def folder(self, key: str) -> Path:
        return self._shop.folder / f"{self._name}-{key}"

    def session(self, key: str) -> Session:
        return Session(self._file(key))

    def rows(self, workload: Workload) -> list[Row]:
        """The scores, bytes and memory of every file, and their times in one race."""
        sessions = {key: self.session(key) for key in self._rows}
        inputs = {key: workload.inputs(session) for key, session in sessions.items()}

        def measure(key: str) -> Row:
            sizes = {"bytes": folder_bytes(sessions[key].folder)}
            sizes["memory"] = added_memory(self._file(key), inputs[key]["single"])
            return sizes | workload.score(sessions[key])

        rows = {key: self._remembered(f"{key}-score", partial(measure, key)) for key in sessions}
        for name in inputs["float32"]:
            calls = {
                k: partial(s.run, workload.output, inputs[k][name]) for k, s in sessions.items()
            }
            for key, seconds in race(calls, 4, 0.3).items():
                rows[key][name] = seconds
        return [self._rows[key] | rows[key] for key in rows]

    def generation(self, flags: str) -> list[Row]:
        """The original and its compression, generating in torch."""
        cost = self.compressed(_key(flags), flags)
        sources = {"Original": self.source, flags: str(self.folder(_key(flags)))}

        def measure() -> list[Row]:
            memory = {k: in_fresh_process(_memory_of, each)[0] for k, each in sources.items()}
            calls = {key: partial(_generate, pympo.load(each)) for key, each in sources.items()}
            return [
                {"label": key, "tokens": _TOKENS / seconds, "memory": memory[key]}
                for key, seconds in race(calls, 4, 1).items()
            ]

        original, compressed = self._remembered("generation", measure)
        return [original, compressed | cost]

    def _exported(self, key: str, source: str | Path) -> Path:
        self._shop.cost(f"{self._name}-{key}-export", _export, source, self._file(key).parent)
        return self._file(key)

    def _file(self, key: str) -> Path:
        return self.folder(f"{key}-onnx") / "model.onnx"

    def _remembered(self, key: str, measure: Callable[[], Any]) -> Any:
        return self._shop.remembered(f"{self._name}-{key}", measure)


_TOKENS = 32


def _key(label: str) -> str:
    return "".join(filter(str.isalnum, label))


def _command(words: list[str]) -> None:
    main(["compress", *words], standalone_mode=False)


def _export(source: str | Path, folder: Path) -> None:
    pympo.export(source, folder, "onnx", overwrite=True)


def _round_only(source: str, size: int, data: Path | None, out: Path) -> None:
    network, store = open_model(source)
    task = task_for(network)
    batches = task.calibration_batches(data and task.read_data(data))
    assert isinstance(store, HuggingFaceStore)
    config = CompressionConfig(size=size, factorises=False, reserved=store.reserve(network, size))
    small = shrink(network, config, batches, runner=task.wrap(network))
    store.record_original(small)  # with its size, for which the tokenizer is written compactly
    store.write(small, out)


def _generate(model: Any) -> None:
    settings = {"min_new_tokens": _TOKENS, "max_new_tokens": _TOKENS, "do_sample": False}
    ids = torch.arange(100, 108)[None]
    model.generate(ids, attention_mask=torch.ones_like(ids), pad_token_id=0, **settings)


def _memory_of(source: str) -> int:
    """What loading a model and generating add to a process that has imported its code."""
    import psutil
    import transformers

    config = transformers.AutoConfig.from_pretrained(source)
    getattr(transformers, config.architectures[0])
    load, process = pympo.load, psutil.Process()
    before = process.memory_info().rss
    _generate(model := load(source))
    added = process.memory_info().rss - before
    del model
    return added
