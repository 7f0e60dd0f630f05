"""t5-small and whisper-tiny as ONNX folders: float32, onnxruntime's int8 of it, and pympo's."""

import csv
import logging
import re
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import onnx

import pympo
from benchmarks.deployed.runtime import folder_bytes, session_options
from benchmarks.pretrained import Row, Workshop, minutes
from benchmarks.report import table
from benchmarks.timing import race
from pympo.api.models import open_task
from pympo.cli import main
from pympo.data.audio import read_clip
from pympo.errors import InputError
from pympo.exporters.onnx.generation import DECODER_FILE, ENCODER_FILE, Generator

_PREFIX = "translate English to German: "
_ENGLISH = re.compile(
    r"\b(the|your?|and|that|this|what|with|have|has|she|his|are|it|my|not|they|were|would)\b"
    r"|\bI [a-z]+\b|n't|'(s|m|re|ll|ve)\b",
    re.IGNORECASE,
)
"""The lines to calibrate on have no label for their language, so common words tell it."""
_SENTENCE = re.compile(r"(?<= \. )[A-Z][a-z]*(?: (?:[a-z]+|,)){9,24} \.")
"""Of WikiText, without names and numbers, whose spelling cannot be heard."""
_VOICES, _READ_SENTENCES = ("en-us", "en-gb"), 60
_SCORES = {
    "bleu": ("BLEU", "{:.1f}"),
    "prompts": ("Word errors, telephone prompts", "{:.1%}"),
    "prose": ("Word errors, espeak-ng", "{:.1%}"),
}
_SPEEDS = {"single": "One", "bulk": "Many"}

Score = Callable[[Path], Row]
Timed = dict[str, list[Any]]
"""For each of `_SPEEDS`, the batches to decode."""


def translation(shop: Workshop, train: Path, test: Path) -> list[Row]:
    """From Tatoeba's lines to calibrate on, and its table of pairs to score."""
    source = "google-t5/t5-small"
    sources, pairs = shop.folder / "t5-sources.txt", shop.folder / "t5-pairs.csv"
    shop.folder.mkdir(parents=True, exist_ok=True)
    lines = train.read_text("utf-8").splitlines()
    english = (line for line in lines if line.isascii() and _ENGLISH.search(line))
    sources.write_text("".join(f"{_PREFIX}{line}\n" for line in english), "utf-8")
    cells = (line.split("\t") for line in test.read_text("utf-8").splitlines())
    rows = [(_PREFIX + text, german) for language, german, text in cells if language == "deu"]
    _write_table(pairs, [("source", "target"), *rows])

    def score(folder: Path) -> Row:
        return {"bleu": pympo.evaluate(folder, pairs).bleu}

    tokenizer = open_task(source).tokenizer
    texts = [text for text, _ in rows[:16]]
    timed = {
        "single": [tokenizer([text], return_tensors="np") for text in texts],
        "bulk": [tokenizer(texts, padding=True, return_tensors="np")],
    }
    return _contest(shop, "t5", source, "30MB", sources, score, timed)


def speech(shop: Workshop, clips: Path, wikitext: Path) -> list[Row]:
    """`clips` has the folders train and test. espeak-ng reads the other speech from WikiText."""
    source, prose = "openai/whisper-tiny", shop.folder / "whisper-prose"
    shop.remembered("whisper-prose", partial(_read_aloud, wikitext, prose))

    def score(folder: Path) -> Row:
        data = {"prompts": clips / "test", "prose": prose}
        scores = {name: pympo.evaluate(folder, each, language="en") for name, each in data.items()}
        return {name: each.word_error_rate for name, each in scores.items()}

    extractor = open_task(source).tokenizer.feature_extractor
    rate, files = extractor.sampling_rate, sorted((clips / "test").glob("*.wav"))[:4]
    timed = {"single": [extractor(read_clip(file, rate), sampling_rate=rate) for file in files]}
    return _contest(shop, "whisper", source, "25MB", clips / "train", score, timed)


def render(results: dict[str, Any]) -> dict[str, str]:
    return {f"deployed-{n}": _table(results[n]) for n in ("t5", "whisper") if n in results}


def _contest(
    shop: Workshop, name: str, source: str, size: str, data: Path, score: Score, timed: Timed
) -> list[Row]:
    """Each step is remembered, so a stopped run goes on where it was."""
    labels = {"float32": "float32", "int8": "onnxruntime int8", "pympo": f"pympo `--size {size}`"}
    folders = {key: shop.folder / f"{name}-{key}-onnx" for key in labels}
    small = shop.folder / f"{name}-pympo"
    words = [
        "compress",
        source,
        "--size",
        size,
        "--data",
        str(data),
        "--out",
        str(small),
        "--force",
    ]
    cost = shop.cost(f"{name}-pympo", _command, words)
    for key, model in {"float32": source, "pympo": str(small)}.items():
        words = ["export", model, "--format", "onnx", "--out", str(folders[key]), "--force"]
        shop.cost(f"{name}-{key}-export", _command, words)
    shop.remembered(f"{name}-int8", partial(_quantise, folders["float32"], folders["int8"]))
    scores = {
        k: shop.remembered(f"{name}-{k}-score", partial(score, f)) for k, f in folders.items()
    }

    generators = {key: Generator(folder, session_options()) for key, folder in folders.items()}
    seconds = {
        speed: race({key: partial(_decode, g, batches) for key, g in generators.items()}, 4, 0.4)
        for speed, batches in timed.items()
    }
    return [
        {"label": label, "bytes": folder_bytes(folders[key])}
        | scores[key]
        | {speed: each[key] for speed, each in seconds.items()}
        | (cost if key == "pympo" else {})
        for key, label in labels.items()
    ]


def _command(words: list[str]) -> None:
    main(words, standalone_mode=False)


def _decode(generate: Generator, batches: list[Any]) -> None:
    for each in batches:
        generate(each)


def _quantise(source: Path, target: Path) -> None:
    """Dynamic int8 with a scale for each channel, in the decoder's branches too.

    Constants are folded first, or a head that is tied to a table would stay in float32.
    Convolutions do stay so, as in Optimum, because ConvInteger is slower.
    """
    from onnxruntime.quantization import quant_pre_process, quantize_dynamic

    logging.disable(logging.WARNING)
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.onnx*"), dirs_exist_ok=True)
    options = {"EnableSubgraph": True, "DefaultTensorType": onnx.TensorProto.FLOAT}
    with TemporaryDirectory() as scratch:
        for name in (ENCODER_FILE, DECODER_FILE):
            whole, folded = Path(scratch, name), Path(scratch, f"folded-{name}")
            onnx.save(onnx.load(source / name), whole)  # with the weights that both graphs share
            quant_pre_process(whole, folded, skip_symbolic_shape=True)
            quantize_dynamic(
                folded, target / name, ["MatMul", "Gather"], per_channel=True, extra_options=options
            )


def _read_aloud(wikitext: Path, folder: Path) -> None:
    if not shutil.which("espeak-ng"):
        raise InputError("The speech benchmark needs the program espeak-ng; install it.")
    found = _SENTENCE.findall(wikitext.read_text("utf-8"))
    chosen = found[:: max(1, len(found) // _READ_SENTENCES)][:_READ_SENTENCES]
    rows = [(f"{k:02}.wav", re.sub(" ([,.])", r"\1", text)) for k, text in enumerate(chosen)]
    folder.mkdir(parents=True, exist_ok=True)
    for (name, text), voice in zip(rows, cycle(_VOICES)):
        subprocess.run(
            ["espeak-ng", "-v", voice, "-s", "150", "-w", folder / name, text], check=True
        )
    _write_table(folder / "metadata.csv", [("file_name", "text"), *rows])


def _write_table(file: Path, rows: list[tuple[str, str]]) -> None:
    with file.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows(rows)


def _table(rows: list[Row]) -> str:
    """Speeds are relative to int8's."""
    int8 = rows[1]
    scores = {key: each for key, each in _SCORES.items() if key in int8}
    speeds = {key: heading for key, heading in _SPEEDS.items() if key in int8}
    headings = ["Model", "Folder", *(h for h, _ in scores.values()), *speeds.values(), "Made in"]
    cells = (
        [
            row["label"],
            f"{row['bytes'] / 1e6:.1f} MB",
            *(style.format(row[key]) for key, (_, style) in scores.items()),
            *(f"{int8[key] / row[key]:.2f}×" for key in speeds),
            minutes(row),
        ]
        for row in rows
    )
    return table(headings, cells)
