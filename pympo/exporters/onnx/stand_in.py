"""An exported folder as a module that onnxruntime runs, so that its task can score it.

The module is of the model's own class, by which its task knows it. Its layers are on the meta
device and are never run: `forward` is replaced by the graph.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pympo.errors import InputError, PympoError, require_extra
from pympo.exporters.onnx.check import open_session
from pympo.exporters.onnx.folder import ALPHABET
from pympo.exporters.onnx.generation import DECODER_FILE, ENCODER_FILE, Decoding
from pympo.exporters.onnx.signatures import MODEL_FILE
from pympo.hf import architectures, huggingface
from pympo.hf.folder_files import CONFIG, GENERATION_CONFIG
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.model import PicoGPT
from pympo.store.records import reading


def open_export(folder: Path) -> Any:
    if (folder / ALPHABET).is_file():
        network, graph = _picogpt(folder), _Graph(folder / MODEL_FILE)
        network.forward = lambda ids: graph.run(["logits"], input_ids=ids)["logits"]
    elif (folder / ENCODER_FILE).is_file():
        _generate_by_graphs(network := _transformers_model(folder), folder)
    else:
        network, graph = _transformers_model(folder), _Graph(folder / MODEL_FILE)
        network.forward, network.exported_outputs = graph.like_transformers, graph.outputs
    network.on_cpu = nn.Parameter(torch.empty(0))  # the first parameter tells a model's device
    return network.eval()


class _Graph:
    def __init__(self, file: Path) -> None:
        self._file, self._session = file, _session(file)
        self.outputs = [each.name for each in self._session.get_outputs()]

    def like_transformers(self, input_ids: Tensor, **more: Any) -> Any:
        """Its outputs are those of the model's class, and then any `sentence_embedding`."""
        from transformers.utils import ModelOutput

        has_states = "last_hidden_state" in self.outputs
        names = ["last_hidden_state"] if has_states else ["logits", "start_logits", "end_logits"]
        names = [name for name in (*names, "sentence_embedding") if name in self.outputs]
        return ModelOutput(self.run(names, input_ids=input_ids, **more))

    def run(self, names: list[str], **given: Any) -> dict[str, Tensor]:
        """An input that is not given is that of unpadded texts with an empty cache."""
        ids = given["input_ids"]
        usual = {
            "attention_mask": torch.ones_like(ids),
            "token_type_ids": torch.zeros_like(ids),
            "position_ids": torch.arange(ids.shape[1]).expand_as(ids),
        }
        inputs = {}
        with _running(self._file):
            for each in self._session.get_inputs():
                if each.name.startswith("past_key_values"):
                    _, heads, _, width = each.shape
                    inputs[each.name] = np.zeros((len(ids), heads, 0, width), np.float32)
                else:
                    inputs[each.name] = (usual | given)[each.name].long().contiguous().numpy()
            outputs = self._session.run(names, inputs)
        return dict(zip(names, map(torch.from_numpy, outputs), strict=True))


def _generate_by_graphs(network: Any, folder: Path) -> None:
    """Let transformers' own `generate` draw from the graphs, by the rules that the original obeys.

    It sees no cache, and so gives all the tokens at each step. The graph gets only the new ones.
    """
    from transformers.modeling_outputs import BaseModelOutput, Seq2SeqLMOutput

    reader, writer = (_session(folder / name) for name in (ENCODER_FILE, DECODER_FILE))
    encoder = network.get_encoder()
    step: Any = None
    seen = 0

    @wraps(encoder.forward)
    def encode(*first: Tensor, **sources: Any) -> Any:
        nonlocal step, seen
        sources |= dict(zip([network.main_input_name], first, strict=False))
        with _running(folder / ENCODER_FILE):
            step, seen = Decoding(reader, writer, sources), 0
        return BaseModelOutput(torch.zeros(step.batch_size, 1, 1))

    @wraps(network.forward)
    def decode(*, decoder_input_ids: Tensor, **_: Any) -> Any:
        nonlocal seen
        new, seen = decoder_input_ids[:, seen:].contiguous(), decoder_input_ids.shape[1]
        with _running(folder / DECODER_FILE):
            return Seq2SeqLMOutput(logits=torch.from_numpy(step(new.numpy())))

    encoder.forward, network.forward = encode, decode
    network.generation_config.use_cache = False


def _session(file: Path) -> Any:
    with _running(file):
        return open_session(file)


def _transformers_model(folder: Path) -> Any:
    require_extra("hf", f"Scoring {folder}", "transformers")
    from transformers import AutoConfig, GenerationConfig

    with _running(folder), huggingface.quietly(), architectures.building():
        config = AutoConfig.from_pretrained(folder, local_files_only=True, trust_remote_code=False)
        kind = next(architectures.likely_classes(config))
        with torch.device("meta"):
            model = kind._from_config(config, **architectures.LOCAL_KERNELS)
        if (folder / GENERATION_CONFIG).is_file():
            model.generation_config = GenerationConfig.from_pretrained(folder)
    model.name_or_path = str(folder.absolute())
    return model


def _picogpt(folder: Path) -> Any:
    with reading(folder), torch.device("meta"):
        settings = json.loads((folder / CONFIG).read_bytes())
        config = GPTConfig(**{each.name: settings[each.name] for each in fields(GPTConfig)})
        return PicoGPT(config, "".join(json.loads((folder / ALPHABET).read_bytes())))


@contextmanager
def _running(file: Path) -> Iterator[None]:
    try:
        yield
    except (PympoError, MemoryError):
        raise
    except Exception as error:  # onnxruntime's errors have no base in common
        cause = str(error).strip().partition("\n")[0].rpartition(" : ")[2].rstrip(".")[:200]
        raise InputError(f"Cannot run {file} ({cause}); export it again.") from error
