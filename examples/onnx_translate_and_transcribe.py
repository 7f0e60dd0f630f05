"""Translate or transcribe with a folder of `pympo export --format onnx`, without torch or pympo.

    python onnx_translate_and_transcribe.py t5-onnx "translate English to German: Good morning."
    python onnx_translate_and_transcribe.py whisper-onnx clip.wav

It needs onnxruntime and tokenizers, and for English speech also soundfile, soxr and transformers.
"""

import json
import sys
from pathlib import Path

import numpy as np
from onnxruntime import InferenceSession
from tokenizers import Tokenizer

folder, source = Path(sys.argv[1]), sys.argv[2]
encoder = InferenceSession(folder / "encoder_model.onnx")
decoder = InferenceSession(folder / "decoder_model_merged.onnx")
tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
settings = json.loads((folder / "generation_config.json").read_bytes())
new = [settings["decoder_start_token_id"]]

if encoder.get_inputs()[0].name == "input_ids":
    ids = np.array([tokenizer.encode(source).ids])
    sources = {"input_ids": ids, "attention_mask": np.ones_like(ids)}
    inputs = {"encoder_attention_mask": sources["attention_mask"]}
else:
    import soundfile
    import soxr
    from transformers import WhisperFeatureExtractor  # which is plain NumPy without torch

    samples, rate = soundfile.read(source, always_2d=True)
    samples = soxr.resample(samples.mean(1), rate, 16_000)
    extractor = WhisperFeatureExtractor.from_pretrained(folder)
    sources, inputs = dict(extractor(samples, sampling_rate=16_000, return_tensors="np")), {}
    new += map(tokenizer.token_to_id, ["<|en|>", "<|transcribe|>", "<|notimestamps|>"])

(inputs["encoder_hidden_states"],) = encoder.run(None, sources)
past = [each for each in decoder.get_inputs() if each.name.startswith("past")]
cache = {each.name: np.zeros((1, each.shape[1], 0, each.shape[3]), np.float32) for each in past}
tokens = []
while len(tokens) < 200 and new != [settings["eos_token_id"]]:
    inputs |= {"input_ids": np.array([new]), "use_cache_branch": np.array([bool(tokens)])}
    logits, *present = decoder.run(None, inputs | cache)
    # The encoder's keys and values come with the first step, and are empty after it.
    cache |= {name: array for name, array in zip(cache, present, strict=True) if array.size}
    new = [int(logits[0, -1].argmax())]
    tokens += new
print(tokenizer.decode(tokens).strip())
