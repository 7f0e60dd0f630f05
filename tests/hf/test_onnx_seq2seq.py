"""Encoder-decoders in onnxruntime. Each export takes seconds, so a test checks several things."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic
from tokenizers import Tokenizer, models, pre_tokenizers

import pympo
from pympo.compression.size import Prices
from pympo.exporters.onnx.folder import read_check
from pympo.exporters.onnx.generation import DECODER_FILE, ENCODER_FILE, Decoding, Generator
from pympo.nn.formats import Quantised
from pympo.nn.weights import find_weights, replace

EXAMPLE = Path(__file__).parents[2] / "examples" / "onnx_translate_and_transcribe.py"
SPECIAL = ["<pad>", "<end>", "<start>", "<|de|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"]
WORDS = [*SPECIAL, *(f"w{n}" for n in range(len(SPECIAL), 200))]
TOKENS = {"eos_token_id": 1, "pad_token_id": 0, "bos_token_id": 2, "decoder_start_token_id": 2}


@pytest.fixture
def tokenizer():
    words = Tokenizer(models.WordLevel({word: n for n, word in enumerate(WORDS)}, "w7"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    words.add_special_tokens(SPECIAL)
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="<pad>", model_max_length=40
    )


@pytest.fixture
def example(monkeypatch, capsys):
    def output(*arguments):
        monkeypatch.setattr(sys, "argv", [EXAMPLE.name, *arguments])
        runpy.run_path(str(EXAMPLE))
        return capsys.readouterr().out.split()

    return output


def whisper(deviation):
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}
    config = transformers.WhisperConfig(
        **{f"{half}_{name}": n for half in ("encoder", "decoder") for name, n in sizes.items()},
        **{"vocab_size": 200, "d_model": 16, "num_mel_bins": 10, "max_source_positions": 50},
        **{"max_target_positions": 210, "init_std": deviation, **TOKENS},
    )
    return transformers.WhisperForConditionalGeneration(config).eval()


def until_the_end(ids):
    return [row[: [*row, 1].index(1)] for row in ids.tolist()]


def test_a_rounded_t5_keeps_its_size_and_translates(tokenizer, example):
    sizes = {"d_model": 64, "d_ff": 64, "d_kv": 16, "num_heads": 2, "num_layers": 1}
    config = transformers.T5Config(
        vocab_size=200, decoder_start_token_id=0, eos_token_id=2, **sizes
    )
    model = transformers.T5ForConditionalGeneration(config).eval()
    table, *others = (weight for weight in find_weights(model) if "bias" not in weight.name)
    forms = {weight: Quantised.from_matrix(2 * weight.matrix(), 4, 32) for weight in others}
    replace(model, forms | {table: Quantised.from_matrix(0.1 * table.matrix(), 8)})
    folder = pympo.export(model, "out", "onnx", tokenizer=tokenizer)
    assert read_check(folder)["same_tokens"] > 0.8
    stored = {file.name: file.read_bytes() for file in folder.glob("*.onnx*")}
    assert sum(map(len, stored.values())) < Prices().model(model)
    codes = stored.pop(f"{ENCODER_FILE}_data")
    assert len(codes) == 200 * 64
    assert [codes in each for each in stored.values()] == [False, False]

    batch = tokenizer(["w9 w150 w33 w8", "w70"], padding=True, return_tensors="pt")
    rows = Generator(folder)(batch, max_new_tokens=20)
    assert (
        example("out", "w70")[:5] == tokenizer.decode(rows[1], skip_special_tokens=True).split()[:5]
    )
    for k, row in enumerate(rows):  # rounded activations may break a near tie the other way
        sources = batch["input_ids"][k][batch["attention_mask"][k].bool()][None]
        logits = model(sources, decoder_input_ids=torch.tensor([[0, *row[:-1]]])).logits[0]
        regret = logits.amax(1) - logits[range(len(row)), row]
        assert len(row) == 20 and regret.max() < 0.2 * logits.std()


def test_a_dense_whisper_transcribes_as_transformers_does(tokenizer, example):
    soundfile, _ = pytest.importorskip("soundfile"), pytest.importorskip("soxr")
    model = whisper(0.5)
    model.generation_config = transformers.GenerationConfig(
        lang_to_id={"<|de|>": 3, "<|en|>": 4},
        task_to_id={"transcribe": 5},
        **{"is_multilingual": True, "no_timestamps_token_id": 6, **TOKENS},
        **{"suppress_tokens": list(range(2, 150)), "begin_suppress_tokens": list(range(150, 190))},
    )
    extractor = transformers.WhisperFeatureExtractor(feature_size=10, chunk_length=1)
    model.generation_config.language = "German"
    pympo.save(model, "whisper", tokenizer=tokenizer)
    extractor.save_pretrained("whisper")
    folder = pympo.export("whisper", "out", "onnx")
    assert read_check(folder)["same_tokens"] == 1
    onnx.checker.check_model(folder / DECODER_FILE, full_check=True)

    features, file = {"input_features": torch.randn(3, 10, 100)}, folder / "generation_config.json"
    written, forced = json.loads(file.read_text()), {"forced_decoder_ids": [[1, 4], [2, 5]]}
    assert written.pop("language") == "de"
    for stored, asked in (({}, None), ({"language": "de"}, None), (forced, None), (forced, "de")):
        file.write_text(json.dumps(written | stored))
        model.generation_config = transformers.GenerationConfig.from_pretrained(folder)
        options, generate = {"max_new_tokens": 9, "language": asked}, Generator(folder)
        task = "transcribe" if asked or not stored else None
        expected = model.generate(**features, **options, task=task, force_unique_generate_call=True)
        assert generate(features, **options) == until_the_end(expected[:, 4:])
    with pytest.raises(ValueError, match="'xx' is not the code"):
        generate(features, language="xx")

    sound = np.sin(np.arange(8_000) ** 1.2)
    soundfile.write("clip.wav", sound, 16_000, "FLOAT")
    heard = extractor(sound, sampling_rate=16_000, return_tensors="pt")
    first = model(**heard, decoder_input_ids=torch.tensor([[2, 4, 5, 6]])).logits[0, -1].argmax()
    assert example("out", "clip.wav")[0] == WORDS[first]

    # After the first step, the encoder's output is not read again.
    sessions = [onnxruntime.InferenceSession(folder / f) for f in (ENCODER_FILE, DECODER_FILE)]
    ids, step = torch.randint(200, (3, 2)), Decoding(*sessions, features)
    step(ids[:, :1].numpy())
    step._inputs["encoder_hidden_states"][:] = np.nan
    expected = model(**features, decoder_input_ids=ids).logits[:, 1:]
    torch.testing.assert_close(
        torch.from_numpy(step(ids[:, 1:].numpy())), expected, atol=1e-3, rtol=0
    )

    options = {"EnableSubgraph": True, "DefaultTensorType": onnx.TensorProto.FLOAT}
    quantize_dynamic(folder / DECODER_FILE, "int8.onnx", reduce_range=True, extra_options=options)
    step = Decoding(sessions[0], onnxruntime.InferenceSession("int8.onnx"), features)
    logits = torch.from_numpy([step(ids[:, k, None].numpy()) for k in (0, 1)][1])
    assert (logits - expected).norm() < 0.5 * expected.norm()


def test_whispers_convolutions_and_positions_stay_rounded(tokenizer):
    model = whisper(0.2)
    replace(model, {each: Quantised.from_matrix(each.matrix(), 8) for each in find_weights(model)})
    folder = pympo.export(model, "out", "onnx", tokenizer=tokenizer)
    assert read_check(folder)["activations"] == "per token"
    encoder, decoder = (onnx.load(folder / name).graph for name in (ENCODER_FILE, DECODER_FILE))
    floats = (x for x in encoder.initializer if x.data_type == onnx.TensorProto.FLOAT)
    assert max(np.prod(tensor.dims) for tensor in floats) <= 50  # a scale for each position
    assert {"MatMulIntegerToFloat", "MultiHeadAttention"} <= {n.op_type for n in encoder.node}
    assert "MatMulIntegerToFloat" not in {node.op_type for node in decoder.node}

    sessions = [onnxruntime.InferenceSession(folder / f) for f in (ENCODER_FILE, DECODER_FILE)]
    features, ids = {"input_features": torch.randn(2, 10, 100)}, torch.randint(200, (2, 3))
    logits = torch.from_numpy(Decoding(*sessions, features)(ids.numpy()))
    expected = model(**features, decoder_input_ids=ids).logits
    assert (logits - expected).norm() < 0.05 * expected.norm()


def test_generating_imports_no_torch():
    code = "import sys, pympo.exporters.onnx.generation; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
