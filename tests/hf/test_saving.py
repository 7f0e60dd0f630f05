"""What is saved opens again, with all that belongs to it and nothing of the model it replaced."""

import json
import re
import shutil
import warnings
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo import InputError
from pympo.hf.folder_files import PREPROCESSOR_FILES
from pympo.nn.discovery import is_compressed
from pympo.system.staging import MANIFEST

T = pytest.importorskip("transformers", reason="needs the extra hf")
IDS = torch.tensor([[2, 5, 30, 17, 3]])


def files_in(folder):
    files = filter(Path.is_file, Path(folder).rglob("*"))
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def names_in(folder):
    return files_in(folder).keys() - {MANIFEST}


def narrow_mlp(model):
    narrow = pympo.MPOLinear(24, 36, 2) if is_compressed(model) else nn.Linear(24, 36, bias=False)
    model.model.layers[0].mlp.up_proj = narrow


def drop_block(model):
    del model.model.layers[1]


def overflow(model):
    model.model.norm.weight.data[3] = torch.inf


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (narrow_mlp, r"config: .*up_proj.*36"),
        (drop_block, r"config: .*layers\.1"),
        (overflow, "model.norm.weight is NaN or infinite"),
    ],
)
def test_a_save_that_would_not_open_replaces_nothing(tiny, change, cause, compressed):
    model = tiny("LlamaForCausalLM")
    pympo.save(model, "out")
    before = files_in(".")
    model = pympo.compress(model, chi=2, method="svd") if compressed else model
    change(model)
    with pytest.raises(InputError, match=f"not saved.*{cause}"):
        pympo.save(model, "out", overwrite=True)
    if compressed:
        with pytest.raises(InputError, match="not saved"):
            model.save_pretrained("out")
    assert files_in(".") == before


def test_a_layer_that_the_config_does_not_describe_is_refused(tiny):
    model = tiny("GPT2LMHeadModel")
    model.transformer.drop = nn.Identity()
    pympo.save(model, "without dropout")
    model.lm_head.bias = nn.Parameter(torch.ones(31))
    with pytest.raises(InputError, match=r"not saved.*lm_head\.bias is a parameter, but"):
        pympo.save(model, "out")
    model.lm_head.bias, model.transformer.h[1].mlp.act = None, nn.Tanh()
    with pytest.raises(InputError, match=r"not saved.*h\.1\.mlp\.act is a Tanh, but"):
        pympo.save(model, "out")


def test_a_layer_placed_by_hand_never_comes_back_random(tiny):
    model = tiny("LlamaForCausalLM")
    model.model.layers[0].mlp.up_proj = pympo.MPOLinear(24, 40, chi=2, bias=False)
    model.save_pretrained("out")
    with pytest.raises(ValueError, match=r"open it with pympo\.load"):
        T.AutoModelForCausalLM.from_pretrained("out")
    assert_close(pympo.load("out")(IDS).logits, model(IDS).logits)


def test_another_tokenizer_than_the_saved_one_is_refused(tiny, letters):
    pympo.save(tiny("BertModel"), "out", tokenizer=letters(), bits=8)
    (longer := letters()).add_tokens(["thee"])
    longer.save_pretrained("out")
    with pytest.warns(UserWarning, match="has changed"):
        pympo.load("out")
    letters(backwards=True).save_pretrained("out")
    with (
        pytest.warns(UserWarning, match="has changed"),
        pytest.raises(InputError, match="tokenizer in out is not the one"),
    ):
        pympo.load("out")


@pytest.mark.filterwarnings("ignore:.*has changed")
def test_a_stored_record_knows_its_tokenizer_when_that_is_saved_again(letters):
    shutil.copytree(Path(__file__).parents[1] / "formats" / "huggingface-2-tokenizer", "out")
    letters().save_pretrained("out")
    with Path("out/tokenizer.json").open("a") as file:
        file.write(" ")
    assert pympo.load("out").config.hidden_size == 2
    letters(backwards=True).save_pretrained("out")
    with pytest.raises(InputError, match="is not the one"):
        pympo.load("out")


def test_saving_is_silent_and_draws_no_random_numbers(tiny, in_format):
    for name in ("dense", "bands"):
        model = tiny("GPT2LMHeadModel")
        model = model if name == "dense" else in_format(model, name)
        state = torch.get_rng_state()
        with warnings.catch_warnings(action="error", category=UserWarning):
            pympo.save(model, name)
        assert torch.equal(torch.get_rng_state(), state)


def test_weights_that_are_not_finite_do_not_load(tiny):
    model = tiny("BertModel")
    model.pooler.dense.bias.data[0] = torch.nan
    model.save_pretrained("bad")
    with pytest.raises(InputError, match=r"NaN or infinite weights, in pooler\.dense\.bias"):
        pympo.load("bad")


@pytest.mark.parametrize("name", ["cores", "bands in order"])
def test_save_pretrained_is_for_pympo_and_makes_transformers_raise(tiny, in_format, name):
    model = in_format(tiny("GPT2LMHeadModel"), name)
    model.save_pretrained("out")
    for kind in (T.AutoModel, T.GPT2LMHeadModel):
        with pytest.raises(ValueError, match=r"open it with pympo\.load"):
            kind.from_pretrained("out", ignore_mismatched_sizes=True)
    model.config.save_pretrained("out")
    with pytest.raises(RuntimeError, match="mismatch"):
        T.AutoModel.from_pretrained("out")

    state = safetensors.torch.load_file("out/model.safetensors")
    resumed = in_format(tiny("GPT2LMHeadModel"), name)  # as Trainer resumes
    assert not resumed.load_state_dict(state, strict=False).unexpected_keys
    restored = pympo.load_state_dict(tiny("GPT2LMHeadModel"), state)
    for opened in (pympo.load("out"), restored, resumed):
        assert_close(opened(IDS).logits, model(IDS).logits)
        assert (
            opened.lm_head.weight_parameters()[0] is opened.transformer.wte.weight_parameters()[0]
        )


def test_a_compressed_model_that_transformers_itself_saved_opens():
    folder = Path(__file__).parents[1] / "formats" / "save-pretrained-1"
    expected, model = json.loads((folder / "expected.json").read_bytes()), pympo.load(folder)
    logits = model(torch.tensor([expected["ids"]])).logits[0, -1]
    assert logits.tolist() == pytest.approx(expected["logits"], abs=1e-5)
    assert model.get_output_embeddings().weight is model.get_input_embeddings().weight


def test_a_compressed_sentence_transformer_saves(tiny, letters):
    library = pytest.importorskip("sentence_transformers", reason="needs sentence-transformers")
    pympo.save(tiny("BertModel"), "encoder", tokenizer=letters())
    small = pympo.compress(library.SentenceTransformer("encoder"), chi=2, method="svd")
    small.save("theirs", create_model_card=False)
    with pytest.raises(ValueError, match=r"pympo\.load"):
        library.SentenceTransformer("theirs")
    pympo.save(small, "ours")
    for folder in ("theirs", "ours"):
        pympo.export(folder, f"{folder}-dense", "hf")
        vectors = library.SentenceTransformer(f"{folder}-dense").encode(["a b"])
        assert_close(vectors, small.encode(["a b"]))


def test_the_latest_weights_in_a_folder_are_the_ones_that_load(tiny, letters):
    model = pympo.compress(tiny("GPT2LMHeadModel"), chi=2, method="svd")
    pympo.save(model, "out", tokenizer=letters())
    model.transformer.ln_f.bias.data += 1
    model.save_pretrained("out")
    assert not Path("out/pympo.safetensors").exists()
    assert Path("out/tokenizer.json").exists()
    assert_close(pympo.load("out")(IDS).logits, model(IDS).logits)

    pympo.save(model, "out", tokenizer=letters(), overwrite=True)
    (dense := tiny("GPT2LMHeadModel")).save_pretrained("out")
    with pytest.warns(UserWarning, match="two sets of weights"):
        assert_close(pympo.load("out")(IDS).logits, dense(IDS).logits)


COMPANIONS = {
    "additional_chat_templates/tools.jinja": "{{ tools }}",
    "prophetnet.tokenizer": "a",
    "processor_config.json": "{}",
    "qformer_tokenizer/vocab.txt": "b",
    "modules.json": json.dumps([{"path": ""}, {"path": "1_Pooling"}, {"path": "head"}]),
    "sentence_bert_config.json": "{}",
    "1_Pooling/config.json": "{}",
    "head/model.safetensors": "weights",
}
USERS = {"README.md": "mine", "my_notes/config.json": "mine", "model-best.safetensors": "mine"}


def put(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def test_companions_travel_and_leave_with_their_model(tiny, letters):
    tiny("BertModel").save_pretrained("source")
    put("source", COMPANIONS | USERS)
    pympo.save(pympo.load("source"), "out", bits=8)
    assert names_in("out") == {*COMPANIONS, "config.json", "pympo.safetensors"}
    assert all(Path("out", name).read_text() == text for name, text in COMPANIONS.items())

    put("out", USERS)
    pympo.save(tiny("BertModel"), "other", tokenizer=letters())
    pympo.save(pympo.load("other"), "out", overwrite=True)
    assert names_in("out") == {*names_in("other"), *USERS}
    assert not Path("out/1_Pooling").exists()
    with pytest.warns(UserWarning, match="old one's is removed"):
        pympo.save(tiny("BertModel"), "out", overwrite=True)
    assert names_in("out") == {"config.json", "model.safetensors", *USERS}


def test_a_tokenizer_that_was_put_there_for_this_model_stays(tiny, letters):
    pympo.save(tiny("BertModel"), "source", tokenizer=letters())
    model = pympo.load("source")
    letters(backwards=True).save_pretrained("out")
    for _ in ("ahead of the model", "beside an earlier save"):
        pympo.save(model, "out", overwrite=True)
        assert T.AutoTokenizer.from_pretrained("out").convert_tokens_to_ids("z") == 5


def test_a_folder_without_a_model_loses_nothing(tiny, letters):
    pympo.save(tiny("BertModel"), "source", tokenizer=letters())
    for folder, tokenizer in (("own", None), ("given", letters())):
        put(folder, {"dict.txt": "mine"})
        pympo.save(pympo.load("source"), folder, tokenizer=tokenizer, overwrite=True)
        assert names_in(folder) == {*names_in("source"), "dict.txt"}
    with pytest.raises(InputError, match="is a str; pass a tokenizer"):
        pympo.save(tiny("BertModel"), "named", tokenizer="source")


def test_a_module_outside_the_folder_is_neither_copied_nor_removed(tiny):
    tiny("BertModel").save_pretrained("source")
    put(".", {"source/modules.json": '[{"path": "../mine"}]', "mine/notes.txt": "mine"})
    with pytest.raises(InputError, match="outside the model's folder"):
        pympo.save(pympo.load("source"), "out")
    with pytest.raises(InputError, match="is in the way"):
        pympo.save(tiny("BertModel"), "source", overwrite=True)
    assert Path("mine/notes.txt").exists()


def test_every_vocabulary_of_transformers_is_listed():
    named = set()
    for file in Path(T.__file__).parent.glob("models/*/tokenization_*.py"):
        for table in re.findall(r"VOCAB_FILES_NAMES = \{(.*?)\}", file.read_text("utf-8"), re.S):
            named.update(re.findall(r': "([^"]+)"', table))
    assert "vocab.txt" in named
    assert not named - set(PREPROCESSOR_FILES)


def test_an_adapter_replaces_no_model_and_is_refused_by_name(cli, tiny):
    peft = pytest.importorskip("peft", reason="needs PEFT")
    pympo.save(tiny("LlamaForCausalLM"), "base")
    before = files_in("base")
    tuned = peft.get_peft_model(pympo.load("base"), peft.LoraConfig(target_modules=["q_proj"]))
    for folder in ("adapter", "base"):
        with pytest.warns(UserWarning, match="Only the adapters"):
            pympo.save(tuned, folder, overwrite=True)
    del before[MANIFEST]
    assert files_in("base").items() >= before.items()
    assert not any(Path.cwd().name.encode() in content for content in files_in("adapter").values())
    assert "PEFT adapter" in cli.error("info", "adapter")


def test_a_loaded_model_outlives_its_file(tiny):
    pympo.save(pympo.compress(tiny("GPT2LMHeadModel"), chi=2, method="svd"), "out")
    model, file = pympo.load("out"), Path("out/pympo.safetensors")
    before = model(IDS).logits
    with file.open("r+b") as stream:
        stream.write(bytes(file.stat().st_size))
    assert torch.equal(model(IDS).logits, before)
