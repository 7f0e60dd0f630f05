"""Calibration of Hugging Face models: their masks, their outputs and their own text."""

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.api.models import open_task
from pympo.hf.generation import sample_windows
from pympo.training.outputs import read_output

T = pytest.importorskip("transformers", reason="needs the extra hf")
SIZES = {"vocab_size": 50, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
IDS = torch.randint(1, 50, (4, 12), generator=torch.Generator().manual_seed(0))


def gpt2(**more):
    return T.GPT2LMHeadModel(T.GPT2Config(**SIZES, bos_token_id=0, eos_token_id=0, **more)).eval()


def opt():
    return T.OPTForCausalLM(
        T.OPTConfig(**SIZES, ffn_dim=48, max_position_embeddings=16, word_embed_proj_dim=32)
    ).eval()


def bert(kind="BertModel"):
    return getattr(T, kind)(T.BertConfig(**SIZES, intermediate_size=48)).eval()


def mixtral():
    config = T.MixtralConfig(**SIZES, intermediate_size=32, num_key_value_heads=2)
    return T.MixtralForCausalLM(config).eval()


def t5():
    config = T.T5Config(vocab_size=50, d_model=32, d_kv=16, d_ff=48, num_layers=1, num_heads=2)
    config.decoder_start_token_id = 0
    return T.T5ForConditionalGeneration(config).eval()


@pytest.mark.parametrize("size", [{"chi": 3}, {"budget": 0.6}])
@pytest.mark.parametrize("build", [opt, bert, t5])
def test_masked_tokens_do_not_count(build, size):
    model, masks = build(), [(torch.arange(12) < n).long().expand(4, 12) for n in (5, 8)]

    def fitted(filler):
        batch = {"input_ids": IDS.where(masks[0] == 1, filler), "attention_mask": masks[0]}
        if build is t5:  # two sequences of one shape, with different masks
            batch |= {"decoder_input_ids": IDS.where(masks[1] == 1, filler)}
            batch |= {"decoder_attention_mask": masks[1]}
        small = pympo.compress(model, calibration=[batch], **size)
        return pympo.decompress(small).state_dict()

    assert_close(fitted(2), fitted(7), rtol=0, atol=2e-3)


def test_the_encoders_mask_does_not_hide_the_decoders_tokens():
    model = t5()
    batch = {"input_ids": IDS, "attention_mask": (torch.arange(12) < 3).long().expand(4, 12)}
    first, second = (
        pympo.compress(
            model, 3, calibration=batch | {"decoder_input_ids": ids}, targets="decoder.*.wi"
        )
        for ids in (IDS, IDS.index_fill(1, torch.arange(3, 12), 7))
    )
    weights = (m.decoder.block[0].layer[2].DenseReluDense.wi.matrix() for m in (first, second))
    assert torch.dist(*weights) > 0.1


def test_hidden_states_are_not_taken_for_logits():
    encoder, classifier = bert(), bert("BertForSequenceClassification")
    states = read_output(encoder, encoder(IDS), IDS, None)
    assert not states.are_logits
    assert [part.shape for part in states.parts] == [(4, 12, 32), (4, 32)]
    assert read_output(classifier, classifier(IDS), IDS, None).are_logits


@pytest.mark.parametrize(
    ("build", "batches", "remedy"),
    [
        (gpt2, ["one text", "another"], "tokenizer"),
        (gpt2, [(["one text"], torch.ones(1))], "without labels"),
        (gpt2, {"input_ids": [[1, 2], [3]]}, "pad its rows"),
        (gpt2, [IDS + 50], "does not take"),
        (t5, [{"input_ids": IDS}], "decoder_input_ids"),
    ],
)
def test_mistaken_batches_get_a_remedy(build, batches, remedy):
    with pytest.raises(pympo.InputError, match=remedy):
        pympo.compress(build(), chi=3, calibration=batches)


def test_labels_are_not_taken_for_a_mask():
    model = bert("BertForSequenceClassification")
    expected = pympo.compress(model, chi=3, calibration=[IDS]).state_dict()
    for batch in ((IDS, torch.tensor([0, 1, 0, 1])), T.BatchEncoding({"input_ids": IDS.tolist()})):
        assert_close(pympo.compress(model, chi=3, calibration=[batch]).state_dict(), expected)


def test_fused_experts_are_mentioned():
    notes = {r.name: r.note for r in pympo.compress(mixtral(), chi=3).compression_report}
    assert any("experts" in name and "does not compress" in note for name, note in notes.items())


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("build", [gpt2, opt, mixtral])
def test_sampled_text_is_the_models_own(build):
    """With sharp enough logits, sampling is greedy, and can be checked without a cache."""
    model = build()
    for parameter in model.parameters():
        parameter.data.normal_(std=0.5)
    model.lm_head.register_forward_hook(lambda _, __, logits: 1e5 * logits)
    text = sample_windows(model, tokens=24, length=12, seed=0)
    logits = model(text, attention_mask=torch.ones_like(text)).logits
    assert torch.equal(logits[:, :-1].argmax(-1), text[:, 1:])


def test_calibration_reaches_every_learned_position():
    assert open_task(gpt2(n_positions=3_000)).window_length == 3_000
    rotary = T.LlamaConfig(**SIZES | {"vocab_size": 3_000}, max_position_embeddings=3_000)
    assert open_task(T.LlamaForCausalLM(rotary)).window_length == 1_024


def test_a_tuple_keeps_its_mask_and_loses_its_labels():
    model, mask = gpt2(), (torch.arange(12) < 5).long().expand(4, 12)
    named = {"input_ids": IDS, "attention_mask": mask}
    expected = pympo.compress(model, chi=3, calibration=named).state_dict()
    for batch in ((IDS, mask), (IDS, mask, torch.arange(4))):
        assert_close(pympo.compress(model, chi=3, calibration=[batch]).state_dict(), expected)
