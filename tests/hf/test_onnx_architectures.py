"""Architectures whose code torch's exporter cannot follow as it is."""

import onnx
import onnxruntime
import pytest
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic
from torch.testing import assert_close

import pympo

pytestmark = pytest.mark.filterwarnings("ignore:The model came without a tokenizer")

SIZES = {
    "vocab_size": 50,
    "hidden_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 4,
    "intermediate_size": 24,
    "max_position_embeddings": 40,
    "initializer_range": 0.2,
}


def exported(name, **sizes):
    kind = getattr(transformers, name)
    model = kind(kind.config_class(**SIZES | sizes)).eval()
    for parameter in model.parameters():  # biases start at zero
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model, pympo.export(model, "out", "onnx") / "model.onnx"


def logits_of(file, ids, mask):
    session = onnxruntime.InferenceSession(file)
    given = {"input_ids": ids, "attention_mask": mask, "position_ids": mask.cumsum(1) - 1}
    inputs = {
        x.name: given[x.name]
        if x.name in given
        else torch.zeros(len(ids), x.shape[1], 0, x.shape[3])
        for x in session.get_inputs()
    }
    return torch.from_numpy(session.run(None, {n: x.numpy() for n, x in inputs.items()})[0])


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("FalconForCausalLM", {"alibi": True, "num_attention_heads": 16, "multi_query": False}),
        (
            "GPTNeoForCausalLM",
            {"num_layers": 1, "attention_types": [[["local"], 1]], "window_size": 8},
        ),
    ],
)
def test_a_causal_model_agrees_up_to_its_last_position(name, sizes):
    model, file = exported(name, **sizes)
    ids = torch.randint(50, (2, 40))
    assert_close(logits_of(file, ids, torch.ones_like(ids)), model(ids).logits, atol=1e-4, rtol=0)


def test_each_expert_is_a_plain_product_that_may_get_no_token():
    model, file = exported("MixtralForCausalLM", num_local_experts=5, num_key_value_heads=2)
    quantize_dynamic(file, "int8.onnx", per_channel=True, reduce_range=True)
    operators = [node.op_type for node in onnx.load("int8.onnx").graph.node]
    assert operators.count("MatMulInteger") >= 2 * 5 + 4
    for ids in (torch.tensor([[7]]), torch.randint(50, (3, 20))):
        expected, mask = model(ids).logits, torch.ones_like(ids)
        assert_close(logits_of(file, ids, mask), expected, atol=1e-4, rtol=0)
        assert (logits_of("int8.onnx", ids, mask) - expected).norm() < 0.3 * expected.norm()


def test_a_classifier_without_a_pad_token_reads_each_texts_last_token():
    sizes = {"num_key_value_heads": 2, "head_dim": 8, "pad_token_id": None}
    model, file = exported("GemmaForSequenceClassification", **sizes)  # whose table has a scale
    ids = torch.tensor([[4, 9, 7, 0], [5, 0, 3, 3], [3, 8, 2, 6]])
    mask = torch.tensor([[1, 1, 1, 1], [1, 1, 0, 0], [0, 1, 1, 1]])
    alone = [model(row[None, kept]).logits for row, kept in zip(ids, mask.bool(), strict=True)]
    assert_close(logits_of(file, ids, mask), torch.cat(alone), atol=1e-4, rtol=0)
