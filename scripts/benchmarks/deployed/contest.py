"""The files that compete for one model: its float32 export, the rivals' and pympo's."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import torch

import pympo
from benchmarks.deployed.runtime import Session, added_memory, quantise
from benchmarks.deployed.workloads import Workload
from benchmarks.pretrained import Row, Workshop
from benchmarks.timing import in_fresh_process, race
from pympo.api.models import open_model, open_task
from pympo.cli import main
from pympo.compression.allocator import SECOND_ROUND
from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import shrink
from pympo.compression.size import parse_size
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

    def add(self, flags: str, data: Path | None = None, note: str = "") -> None:
        """A row for `pympo compress` with these flags."""
        key = "".join(each for each in flags + note if each.isalnum())
        cost = self.compressed(key, flags, data)
        self._exported(key, self.folder(key))
        family = "variant" if note else "pympo"
        self._rows[key] = {"family": family, "label": f"pympo `{flags}`{note}", **cost}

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

    def rows(self, workload: Workload) -> list[Row]:
        """The scores, bytes and memory of every file, and their times in one race."""
        sessions = {key: Session(self._file(key)) for key in self._rows}

        def measure(key: str) -> Row:
            file, session = self._file(key), sessions[key]
            sizes = {"bytes": sum(each.stat().st_size for each in file.parent.glob("model.onnx*"))}
            sizes["memory"] = added_memory(file, session.feed(workload.single))
            return sizes | workload.score(session)

        rows = {key: self._remembered(f"{key}-score", partial(measure, key)) for key in sessions}
        for name, tokens in {"single": workload.single, "bulk": workload.bulk}.items():
            calls = {
                k: partial(s.run, workload.output, s.feed(tokens)) for k, s in sessions.items()
            }
            for key, seconds in race(calls, 4, 0.4).items():
                rows[key][name] = seconds
        return [self._rows[key] | rows[key] for key in rows]

    def mpo_trials(self, budget: int) -> Row:
        """The seconds of a compression to a budget, and those of them that went to trying MPOs."""
        work = partial(in_fresh_process, _timed_stages, self.source, budget, self._data)
        return self._remembered("trials", lambda: work()[0])

    def generation(self, flags: str) -> Row:
        """The cost of a compression, and its result beside the original, in torch."""
        cost = self.compressed("torch", flags)
        sources = {"original": self.source, "compressed": str(self.folder("torch"))}

        def measure() -> Row:
            memory = {k: in_fresh_process(_memory_of, each)[0] for k, each in sources.items()}
            calls = {key: partial(_generate, pympo.load(each)) for key, each in sources.items()}
            speed = {key: _TOKENS / seconds for key, seconds in race(calls, 5, 1).items()}
            return {"memory": memory, "speed": speed}

        return {"flags": flags} | cost | self._remembered("generation", measure)

    def _exported(self, key: str, source: str | Path) -> Path:
        self._shop.cost(f"{self._name}-{key}-export", _export, source, self._file(key).parent)
        return self._file(key)

    def _file(self, key: str) -> Path:
        return self.folder(f"{key}-onnx") / "model.onnx"

    def _remembered(self, key: str, measure: Callable[[], Any]) -> Any:
        return self._shop.remembered(f"{self._name}-{key}", measure)


_TOKENS = 32


def _command(words: list[str]) -> None:
    main(["compress", *words], standalone_mode=False)


def _export(source: str | Path, folder: Path) -> None:
    pympo.export(source, folder, "onnx", overwrite=True)


def _round_only(source: str, size: int, data: Path | None, out: Path) -> None:
    network, store = open_model(source)
    task = task_for(network)
    batches = task.calibration_batches(data and task.read_data(data))
    config = CompressionConfig(size=size, factorises=False)
    store.write(shrink(network, config, batches, runner=task.wrap(network)), out)


def _timed_stages(source: str, budget: int, data: Path | None) -> Row:
    seconds: Counter[str] = Counter()

    def timed(items: Iterable[Any], stage: str) -> Iterator[Any]:
        start = perf_counter()
        yield from items
        seconds[stage] += perf_counter() - start  # type: ignore[assignment]

    start = perf_counter()
    pympo.compress(source, budget=budget, data=data, progress=timed)
    return {"budget": budget, "seconds": perf_counter() - start, "trials": seconds[SECOND_ROUND]}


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
