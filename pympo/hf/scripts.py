"""Keeping only the tokens of some Unicode scripts, in an encoder's table and in its tokenizer.

Unigram, WordPiece and BPE only ever consider tokens that are parts of the text. So a text gives the
same tokens as before if all of its parts are kept. The kept tokens are numbered in their old order.
"""

import atexit
import codecs
import json
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from torch import nn

from pympo.errors import InputError, option
from pympo.hf import huggingface
from pympo.hf.folder_files import write_companions
from pympo.hf.sentence_transformers import live_transformer, read_settings
from pympo.hf.tokenizer_files import (
    PIPELINE,
    TOKENIZER_CONFIG,
    compact_tokenizer,
    read_json,
    write_json,
)
from pympo.nn.checks import copy_model
from pympo.nn.discovery import is_compressed
from pympo.system.progress import remark

SCRIPTS = "pympo_scripts"
"""The key in config.json with the scripts that were kept."""
_VISIBLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_BYTES = {chr(byte): byte for byte in _VISIBLE} | {
    chr(0x100 + k): byte for k, byte in enumerate(sorted(set(range(0x100)) - set(_VISIBLE)))
}
"""The byte that each character of a byte-level token stands for."""
_CONTINUATIONS = bytes(range(0x80, 0xC0))  # the later bytes of a character in UTF-8

Numbers = dict[int, int]
"""The new id of each old one that is kept."""


class Scripts:
    """The characters of some scripts, with the digits, punctuation and marks that all share."""

    def __init__(self, names: Sequence[str]) -> None:
        import regex

        for name in names:
            try:
                regex.compile(rf"\p{{scx={name if name.replace('_', '').isalpha() else '?'}}}")
            except regex.error:
                raise InputError(
                    f"{name!r:.40} is no Unicode script; {option('scripts')} takes names such as "
                    "latin, cyrillic, greek, arabic, devanagari, hangul, han, hiragana, katakana."
                ) from None
        own = "".join(rf"\p{{scx={name}}}" for name in names)
        self.foreign = regex.compile(rf"[^{own}\p{{sc=Common}}\p{{sc=Inherited}}]+")
        """Matches a run of other scripts' characters."""
        self._usual = regex.compile(rf"[{own}\p{{scx=Common}}]")

    def is_mostly_foreign(self, text: str) -> bool:
        return 2 * sum(map(len, self.foreign.findall(text))) > sum(map(str.isalpha, text))

    def token_test(self, normalise: Callable[[str], str], in_bytes: bool) -> Callable[[str], bool]:
        """Whether a token can be part of a text in these scripts, once that is normalised."""
        every = "".join(map(chr, [*range(0xD800), *range(0xE000, sys.maxunicode + 1)]))
        # Normalising turns a few symbols into another script's letters: µ into μ, and № into No.
        symbols = normalise(" ".join(self._usual.findall(every[:0x10000])))
        borrowed = {part for run in self.foreign.findall(symbols) for part in _parts(run)}

        def is_kept(token: str) -> bool:
            return borrowed.issuperset(self.foreign.findall(token))

        if not in_bytes:
            return is_kept
        characters = self.foreign.sub("", every) + "".join(borrowed)
        fragments = {b""} | {part for each in characters for part in _parts(each.encode())}

        def are_bytes_kept(token: str) -> bool:
            """It may begin and end inside a character. Single bytes stay, to spell any text."""
            data = bytes(_BYTES.get(each, 0) for each in token)
            rest = data.lstrip(_CONTINUATIONS)
            text, used = codecs.utf_8_decode(rest, "ignore", False)
            ends = {data.removesuffix(rest), rest[used:]}
            return len(data) == 1 or (ends <= fragments and is_kept(text))

        return are_bytes_kept


def scripts_of(network: Any) -> list[str]:
    """Those that it was reduced to, or none."""
    config = getattr(live_transformer(network) or network, "config", None)
    return getattr(config, SCRIPTS, [])


def keep_scripts(network: Any, tokenizer: Any | Path | None, names: Sequence[str]) -> Any:
    """Return a copy of an encoder with fewer tokens, which shares all its other parameters.

    Like any model, it finds its tokenizer and its sentence-transformers modules in the folder at
    its `name_or_path`. That is a temporary one, which lasts as long as the process.
    """
    scripts, original = Scripts(names), live_transformer(network) or network
    if scripts_of(network) or any(map(is_compressed, _vocabulary_layers(original))):
        raise InputError(
            f"The model's table is already compressed; give {option('scripts')} with its original."
        )
    network = copy_model(network, {p: p for p in network.parameters()})
    folder = Path(mkdtemp(prefix="pympo-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with huggingface.with_origin(network) as (model, origin), huggingface.quietly():
        write_companions(folder, origin, tokenizer)
        model.config.save_pretrained(folder)  # which may name the tokenizer's class
    if scripts.foreign.search(prompt := read_settings(folder).prompt):
        raise InputError(
            f"The model puts {prompt!r:.60} before every text; add its script to "
            f"{option('scripts')}."
        )
    rows = model.get_input_embeddings().num_embeddings
    numbers, tokenizer = _reduce_tokenizer(folder, scripts, _needed_ids(model), rows)
    _reduce_model(model, numbers)
    setattr(model.config, SCRIPTS, list(names))
    model.name_or_path = model.config.name_or_path = str(folder)
    if model is not network:
        network[0].processor = tokenizer
    remark(f"Keeping {len(numbers):,} of {rows:,} tokens, for {', '.join(names)}.")
    return network


def _reduce_tokenizer(
    folder: Path, scripts: Scripts, needed: set[int], rows: int
) -> tuple[Numbers, Any]:
    """Rewrite its files, and open the result. It keeps the `needed` ids and all added tokens."""
    before = huggingface.read_tokenizer(folder)
    unsupported = InputError(
        f"pympo cannot take tokens out of this {type(before).__name__}; "
        f"leave out {option('scripts')}."
    )
    if not hasattr(before, "backend_tokenizer"):
        raise unsupported
    tokens = before.get_vocab()
    if max(tokens.values()) >= rows:
        raise InputError(
            f"The tokenizer has more tokens than the model's {rows}; use the model's own tokenizer."
        )
    compact_tokenizer(folder, before)
    pipeline = read_json(folder / PIPELINE)
    normaliser = before.backend_tokenizer.normalizer
    kept = {*_kept_ids(pipeline, scripts, normaliser.normalize_str if normaliser else str)}
    kept |= {*needed, *before.added_tokens_decoder}
    numbers = {old: new for new, old in enumerate(sorted(k for k in kept if 0 <= k < rows))}
    _renumber_pipeline(pipeline, numbers)
    write_json(folder / PIPELINE, pipeline)
    if (file := folder / TOKENIZER_CONFIG).is_file():
        settings = read_json(file)
        if added := settings.get("added_tokens_decoder"):
            settings["added_tokens_decoder"] = {numbers[int(k)]: each for k, each in added.items()}
        write_json(file, settings)
    if (file := folder / "added_tokens.json").is_file():
        write_json(file, _renumbered(read_json(file), numbers))
    after = huggingface.read_tokenizer(folder)
    if after.get_vocab() != _renumbered(tokens, numbers):  # its class has ids of its own
        raise unsupported
    return numbers, after


def _kept_ids(
    pipeline: dict[str, Any], scripts: Scripts, normalise: Callable[[str], str]
) -> Iterator[int]:
    model = pipeline["model"]
    in_bytes = '"ByteLevel"' in json.dumps([pipeline["normalizer"], pipeline["pre_tokenizer"]])
    is_kept, vocab = scripts.token_test(normalise, in_bytes), model["vocab"]
    if isinstance(vocab, list):
        unknown, entries = model.get("unk_id"), [(token, k) for k, (token, _) in enumerate(vocab)]
    else:
        unknown, entries = vocab.get(model.get("unk_token")), [*vocab.items()]
    bytes_ = {f"<0x{byte:02X}>" for byte in range(0x100)} if model.get("byte_fallback") else ()
    prefix, suffix = (
        model.get(k) or "" for k in ("continuing_subword_prefix", "end_of_word_suffix")
    )
    for token, number in entries:
        text = token.removeprefix(prefix).removesuffix(suffix)
        # Without an unknown token, it would fail on a character that it no longer has, or skip it.
        spells = token in bytes_ or (unknown is None and len(text) == 1)
        if spells or number == unknown or is_kept(text):
            yield number


def _renumber_pipeline(pipeline: dict[str, Any], numbers: Numbers) -> None:
    model = pipeline["model"]
    if isinstance(model["vocab"], list):
        model["vocab"] = [entry for k, entry in enumerate(model["vocab"]) if k in numbers]
        model["unk_id"] = numbers.get(model.get("unk_id"))
    else:
        model["vocab"] = _renumbered(model["vocab"], numbers)

    def has_tokens(merge: str | list[str]) -> bool:
        left, right = merge.split(" ") if isinstance(merge, str) else merge
        joined = left + right.removeprefix(model.get("continuing_subword_prefix") or "")
        return {left, right, joined} <= model["vocab"].keys()

    if "merges" in model:
        model["merges"] = list(filter(has_tokens, model["merges"]))
    for token in pipeline["added_tokens"]:
        token["id"] = numbers[token["id"]]
    if padding := pipeline.get("padding"):
        padding["pad_id"] = numbers.get(padding["pad_id"], 0)
    last = pipeline["post_processor"] or {}
    for processor in last.get("processors", [last]):
        for token in processor.get("special_tokens", {}).values():
            token["ids"] = [numbers[old] for old in token["ids"]]
        for key in processor.keys() & {"cls", "sep"}:
            processor[key][1] = numbers[processor[key][1]]


def _needed_ids(model: Any) -> set[int]:
    """Those that its config names. RoBERTa counts positions from the padding's, which must stay."""
    needed = {k for ids in _token_ids(model.config.get_text_config()).values() for k in ids}
    for name, table in model.named_modules():
        if name.endswith("position_embeddings"):
            needed |= {*range(getattr(table, "padding_idx", None) or 0)}
    return needed


def _reduce_model(model: Any, numbers: Numbers) -> None:
    """Drop rows from the table, and from any head that predicts tokens, with its biases."""
    table, *head = layers = _vocabulary_layers(model)
    whole = {p for layer in layers for p in layer.parameters()}
    owners = [each for each in model.modules() if any(layer in head for layer in each.children())]
    for owner in owners:  # BERT keeps the head's bias beside it too
        whole |= {p for p in owner.parameters(recurse=False) if p.shape == (table.num_embeddings,)}
    reduced = {p: nn.Parameter(p.detach()[list(numbers)], p.requires_grad) for p in whole}
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
            if parameter in reduced:
                module.register_parameter(name, reduced[parameter])
                if isinstance(module, nn.Embedding):  # BART has three that share the table
                    module.num_embeddings = len(numbers)
                    module.padding_idx = module.padding_idx and numbers.get(module.padding_idx)
    for layer in head:
        layer.out_features = len(numbers)
    config = model.config.get_text_config()
    config.vocab_size = len(numbers)
    for name, ids in _token_ids(config).items():
        new = [numbers.get(old, old) for old in ids]
        setattr(config, name, new if isinstance(getattr(config, name), list) else new[0])


def _vocabulary_layers(model: Any) -> list[Any]:
    layers = model.get_input_embeddings(), model.get_output_embeddings()
    return [layer for layer in layers if layer is not None]


def _token_ids(config: Any) -> dict[str, list[int]]:
    named = ((name, ids) for name, ids in vars(config).items() if name.endswith("_token_id"))
    return {name: ids if isinstance(ids, list) else [ids] for name, ids in named if ids is not None}


def _renumbered(tokens: dict[str, int], numbers: Numbers) -> dict[str, int]:
    return {token: numbers[old] for token, old in tokens.items() if old in numbers}


def _parts(whole: Any) -> Iterator[Any]:
    return (whole[start:stop] for stop in range(len(whole) + 1) for start in range(stop))
