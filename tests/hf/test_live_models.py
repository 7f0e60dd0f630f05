"""Every kind of weight inside transformers and PEFT."""

import copy
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import pympo
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import Bands, Dense, GaugeFixedMPO, LowRank, PlainCores
from pympo.nn.weights import find_weights, replace
from pympo.tensor.layout import choose_layout

transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
peft = pytest.importorskip("peft")
pytestmark = pytest.mark.filterwarnings(
    "ignore:fan_in_fan_out", "ignore:.*tie_word_embeddings=True"
)

IDS = torch.tensor([[1, 39, 7, 20]])


def cores(*shape):
    layout = choose_layout(*shape)
    return PlainCores(
        [torch.randn(each) / 4 for each in layout.core_shapes(layout.clamp(2))], shape
    )


def low_rank(rows, width):
    return LowRank.from_factors(torch.randn(rows, 3) / 4, torch.randn(3, width) / 4)


def bands(rows, width):
    forms = [Dense(torch.randn(4, width) / 8), low_rank(rows - 4, width)]
    return Bands(torch.randperm(rows).tensor_split([4]), forms)


KINDS = [cores, low_rank, bands, lambda *shape: GaugeFixedMPO.from_cores(cores(*shape), shape)]


def gpt2(tied=True):
    sizes = {"vocab_size": 40, "n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 8}
    config = transformers.GPT2Config(
        **sizes, bos_token_id=0, eos_token_id=0, tie_word_embeddings=tied
    )
    return transformers.GPT2LMHeadModel(config).eval()


def compressed(make, tied=True):
    torch.manual_seed(0)
    model = gpt2(tied)
    return replace(model, {weight: make(*weight.shape) for weight in find_weights(model)})


@pytest.fixture(params=KINDS, ids=["cores", "low rank", "bands", "chain"])
def make(request):
    return request.param


@pytest.fixture
def model(make):
    return compressed(make)


def is_tied(model):
    return find_weights(model)[0].names == ["transformer.wte", "lm_head"]


@pytest.mark.parametrize(("targets", "count"), [("all-linear", 4), (["c_proj", "wpe"], 3)])
@pytest.mark.parametrize("safe_merge", [False, True])
def test_lora_attaches_and_merges_by_the_named_route(model, targets, count, safe_merge):
    before = model(IDS).logits
    config = peft.LoraConfig(target_modules=targets, init_lora_weights=False)
    tuned = peft.get_peft_model(model, config).eval()
    assert len(tuned.targeted_module_names) == count
    adapted = tuned(IDS).logits
    adapted.sum().backward()
    assert not torch.allclose(adapted, before, atol=1e-3)
    assert all("lora" in name for name, p in tuned.named_parameters() if p.grad is not None)
    with pytest.raises(pympo.PympoError, match="decompress"):
        tuned.merge_and_unload(safe_merge=safe_merge)
    merged = pympo.decompress(tuned).merge_and_unload(safe_merge=safe_merge)
    assert_close(merged(IDS).logits, adapted, atol=1e-4, rtol=1e-4)
    assert is_tied(merged)
    assert_close(tuned.unload()(IDS).logits, before)


def test_any_model_takes_lora_after_for_peft():
    model = pympo.for_peft(nn.Sequential(pympo.MPOLinear(16, 16, 2), nn.Linear(16, 4)))
    tuned = peft.get_peft_model(model, peft.LoraConfig(target_modules="all-linear"))
    assert len(tuned.targeted_module_names) == 2
    assert not isinstance(pympo.MPOLinear(16, 16, 2), nn.Linear)


@pytest.mark.parametrize("tied", [True, False])
def test_new_tokens_keep_the_table_compact(make, tied):
    model = copy.deepcopy(compressed(make, tied))
    before, size = model(IDS).logits, count_parameters(model)
    assert model.resize_token_embeddings(43) is model.transformer.wte
    assert_close(model(IDS).logits[..., :40], before, atol=1e-4, rtol=1e-4)
    assert model(torch.tensor([[42]])).logits.shape[-1] == model.config.vocab_size == 43
    assert is_tied(model) == tied
    assert count_parameters(model) <= size + 3 * 16 * (2 - tied)
    loaded = pympo.load_state_dict(type(model)(model.config).eval(), model.state_dict())
    assert torch.equal(loaded(IDS).logits, model(IDS).logits)


def test_dropping_tokens_says_that_the_table_is_dense(model):
    with pytest.warns(UserWarning, match="dense after resizing"):
        model.resize_token_embeddings(30)
    assert is_tied(model)
    assert model(IDS % 30).logits.shape[-1] == 30


def test_tying_saving_and_pickling_keep_the_tie(model, tmp_path):
    before = model(IDS).logits
    model.tie_weights()
    model.init_weights()
    model.save_pretrained(tmp_path)
    state = safetensors.torch.load_file(tmp_path / "model.safetensors")
    for each in (model, pympo.load_state_dict(gpt2(), state), pickle.loads(pickle.dumps(model))):
        assert is_tied(each)
        assert torch.equal(each(IDS).logits, before)


def test_decompress_leaves_nothing_of_ours(model):
    dense = pympo.decompress(model)
    assert b"pympo" not in pickle.dumps(dense)
    assert list(map(type, dense.modules())) == list(map(type, gpt2().modules()))


def test_describing_the_weight_contracts_nothing(model):
    with FlopCounterMode(display=False) as counter:
        weight = model.lm_head.weight
        found = weight.dtype, weight.device.type, weight.shape, weight.size(1), weight.requires_grad
    assert found == (torch.float32, "cpu", (40, 16), 16, True)
    assert counter.get_total_flops() == 0


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, grad: 2 * grad)


@pytest.mark.parametrize(
    "use", [lambda w: torch.cat([w.T, w.T]), Doubled.apply, lambda w: w.data + w]
)
def test_the_weight_has_its_values_and_gradients(model, use):
    head = model.lm_head
    results = [use(head.weight), use(head.matrix())]
    assert type(results[0]) is torch.Tensor
    assert_close(*results)
    assert_close(
        *(torch.autograd.grad(y.square().sum(), list(head.form.parameters())) for y in results)
    )


def test_the_weight_can_be_copied_and_frozen():
    head = compressed(low_rank).lm_head
    dense = nn.Linear(16, 40)
    dense.weight.data = head.weight.data
    assert_close(dense.weight, head.matrix())
    dense.weight = nn.Parameter(head.weight.detach())
    nn.init.zeros_(dense.weight)
    assert (head.weight.detach().numpy() == head.matrix().detach().numpy()).all()
    head.weight.requires_grad = False
    assert not any(p.requires_grad for p in head.parameters())


@pytest.mark.parametrize(
    "write",
    [
        "layer.weight.data += 1",
        "layer.weight.data = torch.zeros(40, 16)",
        "layer.weight.data[3] = 0",
        "layer.weight[3].zero_()",
        "layer.weight.detach().T.mul_(2)",
        "layer.weight.copy_(layer.weight)",
        "nn.init.normal_(layer.weight)",
        "torch.add(torch.ones(40, 16), 1, out=layer.weight)",
        "layer.weight = nn.Parameter(torch.zeros(40, 16))",
    ],
)
def test_no_write_is_lost_in_silence(write):
    with torch.no_grad(), pytest.raises(pympo.PympoError, match="decompress"):
        exec(write, {"layer": compressed(cores).lm_head, "torch": torch, "nn": nn})


def bert():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "max_position_embeddings": 8}
    config = transformers.BertConfig(
        vocab_size=40, num_hidden_layers=1, num_attention_heads=2, **sizes
    )
    return transformers.BertForMaskedLM(config).eval(), {}


def t5():
    config = transformers.T5Config(vocab_size=40, d_model=16, d_kv=4, d_ff=16, num_layers=1)
    return transformers.T5ForConditionalGeneration(config).eval(), {"decoder_input_ids": IDS}


@pytest.mark.parametrize("build", [bert, t5])
def test_tables_with_a_tied_bias_or_many_users(build, tmp_path):
    model, inputs = build()
    weights = [weight for weight in find_weights(model) if weight.shape[0] > 4]
    replace(model, {weight: bands(*weight.shape) for weight in weights})
    before, size = model(IDS, **inputs).logits, count_parameters(model)
    model.resize_token_embeddings(42, mean_resizing=False)
    model.tie_weights()
    assert count_parameters(model) <= size + 2 * (16 + 1)
    model.save_pretrained(tmp_path)
    state = safetensors.torch.load_file(tmp_path / "model.safetensors")
    loaded = pympo.load_state_dict(type(model)(model.config).eval(), state)
    assert_close(loaded(IDS, **inputs).logits[..., :40], before, atol=1e-4, rtol=1e-4)


def test_the_hook_of_gradient_checkpointing_moves_to_the_compact_table():
    model = gpt2()
    model.enable_input_require_grads()  # as gradient checkpointing does
    small = pympo.compress(model, chi=2, targets="*").requires_grad_(False)
    assert isinstance(small.transformer.wte, pympo.MPOEmbedding)
    assert small.transformer.wte(IDS).requires_grad
    small.disable_input_require_grads()
    assert not small.transformer.wte(IDS).requires_grad
    assert model.requires_grad_(False).transformer.wte(IDS).requires_grad


def test_falcons_linear_layers_are_compressed():
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = transformers.FalconModel(transformers.FalconConfig(vocab_size=40, **sizes)).eval()
    assert [weight.skip_reason for weight in find_weights(model)] == [None] * 5
    small = copy.deepcopy(model)
    exact = {
        w: PlainCores(pympo.tt_svd(w.matrix(), *modes(w)), w.shape) for w in find_weights(small)
    }
    assert_close(replace(small, exact)(IDS)[0], model(IDS)[0], atol=1e-4, rtol=1e-4)


def modes(weight):
    return weight.layout.out_modes, weight.layout.in_modes


@pytest.mark.parametrize(
    "use", [lambda m: pympo.compress(m, chi=2), pympo.decompress, pympo.to_network]
)
def test_an_offloaded_model_is_refused_and_the_remedy_works(use):
    model = accelerate.cpu_offload(gpt2(tied=False), torch.device("cpu"))
    with pytest.raises(pympo.InputError, match=r"offloaded.*remove_hook_from_submodules"):
        use(model)
    accelerate.hooks.remove_hook_from_submodules(model)
    assert isinstance(pympo.compress(model, chi=2).lm_head, pympo.MPOLinear)


def test_layers_of_a_dispatched_model_are_compressed_and_still_fetch_their_inputs():
    model = accelerate.dispatch_model(gpt2(tied=False), {"": "cpu"}, force_hooks=True)
    small = pympo.compress(model, chi=2)
    assert small.lm_head._hf_hook.execution_device == "cpu"
    assert_close(small(IDS).logits, pympo.decompress(small)(IDS).logits)
    assert isinstance(small.lm_head, pympo.MPOLinear)


def test_a_device_map_may_put_compact_layers_on_disk(model, tmp_path):
    before = model(IDS).logits
    places = {f"transformer.{part}": "cpu" for part in ("wte", "wpe", "drop", "ln_f")}
    places |= {"transformer.h": "disk", "lm_head": "cpu"}
    accelerate.dispatch_model(model, places, "cpu", offload_dir=tmp_path)
    assert all(parameter.is_meta for parameter in model.transformer.h.parameters())
    assert torch.equal(model(IDS).logits, before)
