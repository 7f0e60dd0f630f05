"""Whole models in onnxruntime. Each export takes seconds, so a test checks several things."""

import json
import logging
import re
from copy import deepcopy
from pathlib import Path

import onnx
import onnxruntime
import pytest
import sentence_transformers
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic
from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer
from sentence_transformers.sentence_transformer import modules
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.testing import assert_close

import pympo
from pympo import GPTConfig, InputError, PicoGPT, PympoError
from pympo.exporters.onnx import export as onnx_export
from pympo.exporters.onnx.tokenizer import fit_to_model, is_stored_in
from pympo.hf.folder_files import staging
from pympo.nn.discovery import fingerprint
from pympo.nn.formats import Bands, Factored, Quantised
from pympo.nn.weights import find_weights, replace

WORDS, WIDTH = 200, 64
TEXTS = ["w5 w9 w7 w150 w3 w8", "w4", "w8 w2"]
SIZES = {
    "vocab_size": WORDS,
    "hidden_size": WIDTH,
    "num_hidden_layers": 1,
    "num_attention_heads": 4,
    "intermediate_size": 128,
    "initializer_range": 0.1,
}


@pytest.fixture
def tokenizer():
    words = Tokenizer(models.WordLevel({f"w{n}": n for n in range(WORDS)}, unk_token="w1"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    names = ["input_ids", "token_type_ids", "attention_mask"]
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="w0", model_input_names=names
    )


@pytest.fixture
def batch(tokenizer):
    return dict(tokenizer(TEXTS, padding=True, return_tensors="pt"))


def run(file, inputs):
    session = onnxruntime.InferenceSession(file)
    outputs = session.run(None, {x.name: inputs[x.name].numpy() for x in session.get_inputs()})
    return {
        o.name: torch.from_numpy(y) for o, y in zip(session.get_outputs(), outputs, strict=True)
    }


def decode(file, ids, layers, heads, width):
    """The logits of one text, fed token by token through the cache."""
    names = [f"{n}.{part}" for n in range(layers) for part in ("key", "value")]
    cache, logits = dict.fromkeys(names, torch.zeros(1, heads, 0, width)), []
    for position in range(ids.shape[1]):
        inputs = {
            "input_ids": ids[:, position, None],
            "attention_mask": torch.ones(1, position + 1, dtype=torch.int64),
            "position_ids": torch.tensor([[position]]),
        }
        outputs = run(file, inputs | {f"past_key_values.{n}": cache[n] for n in names})
        assert list(outputs) == ["logits", *(f"present.{name}" for name in names)]
        cache = {name: outputs[f"present.{name}"] for name in names}
        logits.append(outputs["logits"])
    return torch.cat(logits, 1)


def operators(file):
    return [node.op_type for node in onnx.load(file).graph.node]


def error(observed, expected):
    return (observed - expected).norm() / expected.norm()


def tensor_bytes(model):
    return sum({t.data_ptr(): t.nbytes for t in model.state_dict().values()}.values())


def names_a_private_folder(export):
    """The test's own, or those of the code that was traced."""
    folders = Path.cwd().name, *(str(Path(each.__file__).parent) for each in (pympo, transformers))
    files = filter(Path.is_file, Path(export).rglob("*"))
    return any(folder.encode() in file.read_bytes() for file in files for folder in folders)


def low_rank(matrix, rank=32):
    U, S, Vh = torch.linalg.svd(matrix)
    factors = U[:, :rank] * S[:rank].sqrt(), S[:rank, None].sqrt() * Vh[:rank]
    left, right = (Quantised.from_matrix(factor, 8) for factor in factors)
    return Factored([left], right)


def test_a_dense_encoder_suits_onnxruntimes_quantisers(cli, tokenizer, batch):
    model = transformers.BertModel(transformers.BertConfig(**SIZES)).eval()
    model.config.pympo_original = str(Path.cwd())  # as older versions recorded it
    pympo.save(model, "bert", tokenizer=tokenizer)
    printed = cli("export", "bert", "--format", "onnx", "--out", "o").stdout
    percent = re.search(
        r"up to 512 tokens, their outputs differ from the model's by (.*)%", printed
    )
    assert 0 < float(percent[1]) < 1e-3
    assert not names_a_private_folder("o")
    onnx.checker.check_model("o/model.onnx", full_check=True)
    written = onnx.load("o/model.onnx")
    assert [each.domain for each in written.opset_import] == [""] and not written.functions
    assert transformers.AutoConfig.from_pretrained("o").hidden_size == WIDTH
    assert transformers.AutoTokenizer.from_pretrained("o")("w7 w9").input_ids == [7, 9]
    batch["token_type_ids"][:, 3:] = 1
    expected = model(**batch).last_hidden_state
    assert_close(run("o/model.onnx", batch), {"last_hidden_state": expected}, atol=1e-4, rtol=0)
    assert Path("o/model.onnx").stat().st_size < tensor_bytes(model) - 4 * WIDTH**2 + 4_000

    quantize_dynamic("o/model.onnx", "int8.onnx", per_channel=True)
    quantiser = MatMulNBitsQuantizer(onnx.load("o/model.onnx"), block_size=32)
    quantiser.process()
    quantiser.model.save_model_to_file("int4.onnx")
    for file, product in (("int8.onnx", "MatMulInteger"), ("int4.onnx", "MatMulNBits")):
        assert operators(file).count(product) == 6
        assert error(run(file, batch)["last_hidden_state"], expected) < 0.2


def test_a_classifier_multiplies_its_8_bit_factors_in_integers(tokenizer, batch):
    config = transformers.DistilBertConfig(**SIZES, hidden_dim=128, num_labels=3)
    model = transformers.DistilBertForSequenceClassification(config)
    blocks = [weight for weight in find_weights(model) if ".layer." in weight.name]
    replace(model, {weight: low_rank(weight.matrix()) for weight in blocks})
    before, disabled = fingerprint(model), logging.root.manager.disable
    file = pympo.export(model, "out", "onnx", tokenizer=tokenizer) / "model.onnx"
    with pytest.raises(InputError, match="is an ONNX export"):
        pympo.load("out")
    assert (model.training, fingerprint(model)) == (True, before)
    assert logging.root.manager.disable == disabled
    assert operators(file).count("MatMulIntegerToFloat") == 12
    assert operators(file).count("Attention") == 1
    nodes = onnx.load(file).graph.node
    (attention,) = (node for node in nodes if node.op_type == "Attention")
    ends = {*attention.input[:3], *attention.output}
    neighbours = {node.op_type for node in nodes if ends & {*node.input, *node.output}}
    assert not neighbours & {"Reshape", "Transpose"}
    del batch["token_type_ids"]
    logits = run(file, batch)["logits"]
    assert error(logits, model.eval()(**batch).logits) < 0.05
    first = run(file, {name: tensor[:1] for name, tensor in batch.items()})["logits"]
    assert_close(first, logits[:1], atol=1e-5, rtol=0)


def test_a_number_is_judged_by_its_spread_and_not_by_its_mean(tokenizer):
    model = transformers.BertForSequenceClassification(
        transformers.BertConfig(**SIZES, num_labels=1)
    )
    model.bert.encoder.layer[0].output.LayerNorm.bias.data[0] = 100  # an unused outlier
    model.bert.pooler.dense.weight.data[:, 0] = 0
    model.classifier.bias.data += 100
    pooler = next(weight for weight in find_weights(model.eval()) if "pooler" in weight.name)
    replace(model, {pooler: Quantised.from_matrix(pooler.matrix(), 8)})
    with pytest.warns(UserWarning, match="its export is slower"):
        file = pympo.export(model, "out", "onnx", tokenizer=tokenizer) / "model.onnx"
    ids = torch.randint(WORDS, (9, 12))
    inputs = {"input_ids": ids, "attention_mask": 0 * ids + 1, "token_type_ids": 0 * ids}
    assert_close(run(file, inputs)["logits"], model(**inputs).logits, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("block", "reason"), [(8, "outputs differ"), (128, "over 1,408 tokens")])
def test_attention_that_turns_sparse_on_long_texts_is_refused(block, reason):
    model = transformers.BigBirdModel(transformers.BigBirdConfig(**SIZES, block_size=block))
    with pytest.raises(PympoError, match=reason):
        pympo.export(model, "out", "onnx")
    assert model.attention_type == model.encoder.attention_type == "block_sparse"


def pipeline(tokenizer, stages, kind="SentenceTransformer", base="BertModel", layers=1, **options):
    """A live model of sentence-transformers, which is also saved in the folder `model`."""
    base = getattr(transformers, base)
    config = base.config_class(**SIZES | {"num_hidden_layers": layers}, num_key_value_heads=2)
    pympo.save(base(config), "b", tokenizer=tokenizer)
    stages = [modules.Transformer("b", max_seq_length=20), *stages]
    model = getattr(sentence_transformers, kind)(modules=stages, device="cpu", **options)
    model.save("model", create_model_card=False)
    return model


@pytest.mark.parametrize(("is_live", "base"), [(False, "LlamaModel"), (True, "BertModel")])
def test_an_embedder_gives_the_vectors_of_sentence_transformers(tokenizer, batch, is_live, base):
    projection = modules.Dense(WIDTH, 16, module_input_name="token_embeddings")
    stages = [projection, modules.Pooling(16, "mean"), modules.Dense(16, 10), modules.Normalize()]
    model = pipeline(tokenizer, stages, base=base, truncate_dim=7)
    before = model[0].auto_model.config.to_dict(), model.tokenizer.backend_tokenizer.to_str()
    outputs = run(pympo.export(model if is_live else "model", "o", "onnx") / "model.onnx", batch)
    assert before == (
        model[0].auto_model.config.to_dict(),
        model.tokenizer.backend_tokenizer.to_str(),
    )
    assert json.loads(Path("o/3_Dense/config.json").read_text())["out_features"] == 10
    assert list(outputs) == ["last_hidden_state", "token_embeddings", "sentence_embedding"]
    assert outputs["last_hidden_state"].shape == (3, 6, WIDTH)
    tokens = model.encode(TEXTS[0], output_value="token_embeddings")
    assert_close(outputs["token_embeddings"][0], tokens.clone())
    assert_close(outputs["sentence_embedding"], torch.from_numpy(model.encode(TEXTS)))
    assert len(Tokenizer.from_file("o/tokenizer.json").encode("w5 " * 99)) == 20
    assert Path("o/tokenizer.json").stat().st_size < Path("b/tokenizer.json").stat().st_size


def test_the_error_of_a_rounded_embedder_is_that_of_its_pooled_vectors(tokenizer, cli):
    pipeline(tokenizer, [modules.Pooling(WIDTH, "mean")])
    pympo.compress("model", bits=8, out="small")
    printed = cli("export", "small", "--format", "onnx", "--out", "o").stdout
    pooled, tokens = map(float, re.findall(r"by ([\d.]+)%", printed))
    assert 0 < pooled < tokens < 12


def test_a_reranker_gives_the_score_of_its_modules(tokenizer):
    score = modules.Dense(WIDTH, 1, activation_function=None, module_output_name="scores")
    stages = [modules.Pooling(WIDTH, "cls"), modules.LayerNorm(WIDTH), score]
    model = pipeline(tokenizer, stages, "CrossEncoder")
    pairs = dict(tokenizer(TEXTS, TEXTS[::-1], padding=True, return_tensors="pt"))
    logits = run(pympo.export("model", "o", "onnx") / "model.onnx", pairs)["logits"]
    expected = model.predict(
        [*zip(TEXTS, TEXTS[::-1], strict=True)], activation_fn=torch.nn.Identity()
    )
    assert_close(logits, torch.from_numpy(expected).view(3, 1))


@pytest.mark.parametrize(
    ("stages", "reason"),
    [
        ([modules.Pooling(WIDTH, include_prompt=False)], "leaves out a prompt"),
        ([modules.CNN(WIDTH, 2, [1]), modules.Pooling(2)], "has a CNN module"),
    ],
)
def test_modules_that_would_be_lost_are_refused(tokenizer, stages, reason):
    pipeline(tokenizer, stages)
    with pytest.raises(PympoError, match=reason):
        pympo.export("model", "o", "onnx")
    assert not Path("o").exists()


def test_the_lora_of_a_live_embedder_is_its_transformers(tokenizer, batch):
    peft = pytest.importorskip("peft")
    model = pipeline(tokenizer, [modules.Pooling(WIDTH), modules.Dense(WIDTH, WIDTH)], layers=2)
    with pytest.raises(InputError, match="modules after the transformer train too"):
        pympo.export(pympo.add_adapter(deepcopy(model), "mpo", 2, "linear"), "lora", "lora")
    model = pympo.add_adapter(model, "shared", 2, "query").eval()
    for parameter in (p for p in model.parameters() if p.requires_grad):
        parameter.data.normal_(0, 0.3)
    pympo.export(model, "lora", "lora")
    theirs = peft.AutoPeftModel.from_pretrained("lora")(**batch)[0]
    assert_close(theirs, model(dict(batch))["token_embeddings"], atol=1e-4, rtol=0)
    assert error(pympo.load("b")(**batch)[0], theirs) > 1e-3
    assert not names_a_private_folder("lora")


def test_a_tokenizers_stale_limits_give_way_to_the_models(tokenizer):
    backend = tokenizer.backend_tokenizer
    backend.enable_truncation(4)
    backend.enable_padding(length=4)
    backend.save("tokenizer.json", pretty=False)
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "pad_token": "w0"}
    Path("tokenizer_config.json").write_text(json.dumps(settings | {"max_length": 4}))
    fit_to_model(Path(), tokenizer, 6, lower_case=True)
    rows = Tokenizer.from_file("tokenizer.json").encode_batch(["W7 " * 9, "w8"])
    assert [row.ids for row in rows] == [[7] * 6, [8, 0, 0, 0, 0, 0]]
    assert json.loads(Path("tokenizer_config.json").read_text()) == settings | {
        "model_max_length": 6
    }
    fit_to_model(Path(), tokenizer, None, lower_case=False)
    assert len(Tokenizer.from_file("tokenizer.json").encode("w7 " * 9)) == 9


def test_a_tokenizer_that_was_changed_is_not_taken_for_its_folders(tokenizer):
    tokenizer.save_pretrained("saved")
    loaded = transformers.AutoTokenizer.from_pretrained("saved")
    loaded("w1", truncation=True, max_length=3)
    assert is_stored_in(Path("saved"), loaded)
    loaded.add_tokens(["new"])
    assert not is_stored_in(Path("saved"), loaded)


def test_a_rounded_llama_in_bfloat16_keeps_its_size_and_has_a_cache(tokenizer):
    config = transformers.LlamaConfig(**SIZES, num_key_value_heads=2, tie_word_embeddings=True)
    model = transformers.LlamaForCausalLM(config).bfloat16().eval()
    table, *others = find_weights(model)
    common, rare = table.matrix().split([40, WORDS - 40])
    forms = {weight: Quantised.from_matrix(weight.matrix(), 4, 32) for weight in others}
    forms[table] = Bands(None, [Quantised.from_matrix(common, 8), low_rank(rare)])
    replace(model, forms)
    file = pympo.export(model, "out", "onnx", tokenizer=tokenizer) / "model.onnx"
    assert model.dtype == torch.bfloat16
    assert Path("out/generation_config.json").is_file()
    assert file.stat().st_size < tensor_bytes(model) + 14_000
    ids = torch.tensor([[3, 199, 40, 39, 7]])
    assert error(decode(file, ids, 1, 2, 16), model.float()(ids).logits) < 0.05


def test_a_large_gpt2_stores_its_tied_table_once_beside_the_graph(tokenizer, monkeypatch):
    monkeypatch.setattr(onnx_export, "_LARGEST_FILE", 1_000)
    sizes = {"n_embd": WIDTH, "n_layer": 2, "n_head": 4, "n_positions": 8}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=WORDS, **sizes)).eval()
    file = pympo.export(model, "out", "onnx", tokenizer=tokenizer) / "model.onnx"
    assert 0.9 < Path("out/model.onnx_data").stat().st_size / tensor_bytes(model) <= 1
    ids = torch.randint(WORDS, (1, 8))
    assert_close(decode(file, ids, 2, 4, 16), model(ids).logits, atol=1e-4, rtol=0)


def test_a_picogpt_comes_with_its_alphabet_and_replaces_an_older_export():
    Path("out").mkdir()
    Path("out/notes.txt").write_text("the user's")
    with staging(Path("out")) as older:
        for name in ("model.onnx", "model.onnx_data", "tokenizer.json"):
            (older / name).write_text("older")
    model = PicoGPT(GPTConfig(4, width=16, heads=2, layers=2, context=6), 'a\n"é').double()
    for block in model.blocks:
        block.mlp.up = pympo.MPOLinear(16, 64, chi=3).double()
    model.embedding = pympo.MPOEmbedding(4, 16, chi=2, padding_idx=1).double()
    file = pympo.export(model, "out", "onnx", overwrite=True) / "model.onnx"
    names = {each.name for each in Path("out").glob("[!.]*")}
    assert names == {"model.onnx", "config.json", "alphabet.json", "notes.txt"}
    assert json.loads(Path("out/alphabet.json").read_text()) == ["a", "\n", '"', "é"]
    assert json.loads(Path("out/config.json").read_text())["context"] == 6
    ids = torch.tensor([[2, 1, 0, 3, 3, 1]])
    assert_close(decode(file, ids, 2, 2, 8), model(ids).float(), atol=1e-5, rtol=0)


def test_a_graph_that_differs_from_the_model_is_not_written():
    model = PicoGPT(GPTConfig(4, width=8, heads=2, layers=1, context=6), "abcd")
    model.blocks[0].register_forward_hook(lambda module, inputs, output: output + 0.1 * inputs[0])
    with pytest.raises(PympoError, match="outputs differ from the model's"):
        pympo.export(model, "out", "onnx")
    assert not list(Path().iterdir())


def test_a_forward_pass_that_branches_on_values_is_refused_in_one_line(capfd):
    model = PicoGPT(GPTConfig(4, width=8, heads=2, layers=1, context=6), "abcd")
    model.final_norm.register_forward_hook(lambda module, inputs, y: y if y.sum() > 0 else -y)
    with pytest.raises(PympoError, match=r"\ACannot export this PicoGPT to ONNX: .*\Z"):
        pympo.export(model, "out", "onnx")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "sizes", "reason"),
    [
        ("T5Model", {"d_model": 8, "d_ff": 8, "num_layers": 1, "vocab_size": 9}, "but no head"),
        ("ViTModel", SIZES, "vision models are out of scope"),
        ("MambaForCausalLM", SIZES, "not a plain key-value cache"),
    ],
)
def test_other_kinds_of_model_are_refused(name, sizes, reason):
    kind = getattr(transformers, name)
    with pytest.raises(PympoError, match=f"Cannot export this {name} to ONNX: .*{reason}"):
        pympo.export(kind(kind.config_class(**sizes)), "out", "onnx")
    assert not list(Path().iterdir())


def test_weights_that_are_not_finite_are_refused(tiny_model):
    tiny_model.final_norm.bias.data[0] = torch.nan
    with pytest.raises(PympoError, match="not finite"):
        pympo.export(tiny_model, "out", "onnx")


def test_an_export_never_takes_the_place_of_a_model(tokenizer):
    pympo.save(transformers.BertModel(transformers.BertConfig(**SIZES)), "m", tokenizer=tokenizer)
    with pytest.raises(InputError, match="holds a model"):
        pympo.export(pympo.load("m"), "m", "onnx", overwrite=True)
    with pytest.raises(InputError, match="the model that this job reads"):
        pympo.export("m", "m", "hf", overwrite=True)
    assert pympo.load("m").config.hidden_size == WIDTH


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setattr("pympo.api.export.find_spec", lambda name: name != "onnxruntime")
    line = cli.error("export", "shakespeare-chi16", "--format", "onnx", "--out", "out")
    assert "needs onnxruntime" in line
    assert 'pip install ".[onnx]"' in line
