"""Running an ONNX file, and the files that onnxruntime's own quantisers make of one."""

import logging
import shutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnx
import onnxruntime
import torch
from tokenizers import Tokenizer

Feed = dict[str, np.ndarray]

_ADDED_MEMORY = """
import sys, numpy, onnxruntime, psutil, tokenizers
feed, process = dict(numpy.load(sys.argv[2])), psutil.Process()
before = process.memory_info().rss
session = onnxruntime.InferenceSession(sys.argv[1])
tokenizer = tokenizers.Tokenizer.from_file(sys.argv[3])
session.run(None, feed)
print(process.memory_info().rss - before)
"""


def session_options() -> onnxruntime.SessionOptions:
    """The default ones, except that idle threads do not spin while another session is timed."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return options


class Session:
    def __init__(self, file: Path) -> None:
        self._session = onnxruntime.InferenceSession(file, session_options())
        self.folder = file.parent

    def encode(self, texts: list[str]) -> Feed:
        """By the folder's own tokenizer, whose ids may differ from the original's."""
        rows = self._tokenizer.encode_batch(texts)
        ids, mask = zip(*((row.ids, row.attention_mask) for row in rows), strict=True)
        return self.feed({"input_ids": np.array(ids), "attention_mask": np.array(mask)})

    @cached_property
    def _tokenizer(self) -> Tokenizer:
        tokenizer = Tokenizer.from_file(str(self.folder / "tokenizer.json"))
        if tokenizer.padding is None:
            tokenizer.enable_padding()
        return tokenizer

    def feed(self, tokens: Feed) -> Feed:
        """All of the graph's inputs for these tokens, with an empty cache if it has one."""
        rows, length = tokens["input_ids"].shape
        known = {
            "attention_mask": np.ones((rows, length), np.int64),
            "token_type_ids": np.zeros((rows, length), np.int64),
            "position_ids": np.tile(np.arange(length), (rows, 1)),
            **tokens,
        }
        return {
            each.name: known[each.name]
            if each.name in known
            else np.zeros((rows, each.shape[1], 0, each.shape[3]), np.float32)
            for each in self._session.get_inputs()
        }

    def run(self, output: str, feed: Feed) -> np.ndarray:
        return self._session.run([output], feed)[0]


def folder_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def added_memory(file: Path, feed: Feed) -> int:
    """The resident bytes that the file, its tokenizer and one run add to a process of its own."""
    with TemporaryDirectory() as folder:
        np.savez(inputs := Path(folder, "feed.npz"), allow_pickle=False, **feed)
        command = [sys.executable, "-c", _ADDED_MEMORY, str(file), str(inputs)]
        command.append(str(file.with_name("tokenizer.json")))
        return int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def quantise(source: Path, target: Path, bits: int) -> None:
    """Dynamic int8 with a scale for each channel, or 4 bits in groups of 32. Tables too."""
    from onnxruntime.quantization import quantize_dynamic
    from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer

    logging.disable(logging.WARNING)
    others = shutil.ignore_patterns("*.onnx", "*.onnx_data")
    shutil.copytree(source.parent, target.parent, ignore=others, dirs_exist_ok=True)
    if bits == 8:
        options = {"DefaultTensorType": onnx.TensorProto.FLOAT}
        quantize_dynamic(source, target, per_channel=True, extra_options=options)
        return
    quantiser = MatMulNBitsQuantizer(
        onnx.load(source),
        block_size=32,
        accuracy_level=4,
        op_types_to_quantize=("MatMul", "Gather"),
        quant_axes=(("MatMul", 0), ("Gather", 1)),
    )
    quantiser.process()
    quantiser.model.save_model_to_file(str(target))
