"""`compress` does what was asked: it ruins nothing, enlarges nothing, and spares other layers."""

import json
import re
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import pympo
from pympo import InputError
from pympo.api.compressed_file import weights_bytes
from pympo.data.corpus import read_corpus
from pympo.nn.discovery import count_bytes, fingerprint

QUICK = {"calibration_tokens": 256}


@pytest.fixture
def model(save_untrained):
    return save_untrained("dense", width=64)


@pytest.fixture
def confident():
    """A PicoGPT whose next letter follows from the last one, through a head of full rank."""
    letters = [chr(0x100 + k) for k in range(128)]
    Path("letters.txt").write_text("".join(letters) * 10, "utf-8")
    model = pympo.PicoGPT(pympo.GPTConfig(128, 128, 2, 1, 16), "".join(letters))
    table = nn.init.normal_(model.embedding.weight).detach()
    model.head.weight.data = table.roll(1, 0) / 8
    model.corpus = read_corpus("letters.txt").record
    pympo.save(model, "dense")
    return "dense"


def transformer(kind, **sizes):
    transformers = pytest.importorskip("transformers", reason="needs the extra hf")
    kind = getattr(transformers, kind)
    sizes |= {"hidden_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    return kind(kind.config_class(vocab_size=200, bos_token_id=1, eos_token_id=1, **sizes)).eval()


def test_a_ruinous_size_writes_nothing_and_names_one_that_does(cli, confident):
    command, before = ["compress", confident, "--calibration-tokens", 256], set(Path().iterdir())
    message = cli.error(*command, "--size", "18kB", "--out", "small")
    assert "The loss rose" in message and set(Path().iterdir()) == before
    size, loss = re.search(r"--size (\S+) would do \(loss ([\d.]+)", message).groups()
    report = cli.json(*command, "--size", size, "--out", "small")
    assert (report["verdict"], f"{report['loss']:.4f}") == ("sound", loss)
    assert weights_bytes(Path("small")) < weights_bytes(Path(confident)) / 2


def test_a_ruinous_size_spares_the_old_result_and_leaves_no_healing(confident):
    pympo.compress(confident, chi=2, out="small")
    before = {path: path.read_bytes() for path in Path().glob("*small*")}
    with pytest.raises(InputError, match="would do"):
        pympo.compress(confident, size="18kB", heal_steps=1, out="small", overwrite=True, **QUICK)
    assert {path: path.read_bytes() for path in Path().glob("*small*")} == before


@pytest.mark.parametrize("goal", [{"size": "24kB"}, {"budget": 0.05, "bits": 4}], ids=str)
def test_a_callers_batches_show_ruin_and_the_model_stays_as_it_was(goal):
    model, x = nn.Sequential(nn.Linear(256, 256)), torch.randn(1_024, 256)
    before = model(x)
    with pytest.raises(InputError, match=r"size='\d+kB'.* would do") as caught:
        pympo.compress(model, **goal, calibration=[x], inplace=True)
    assert torch.equal(model(x), before) and not hasattr(model, "compression_report")
    small = pympo.compress(
        model, size=str(caught.value).split("size='")[1].split("'")[0], calibration=[x]
    )
    error = float(((small(x) - before).norm() / before.norm()).detach())
    assert small.compression_stages["compressed"]["relative_error"] == pytest.approx(error)
    assert error < 0.3


def test_a_hub_model_that_cannot_sample_needs_data_for_a_size(cli):
    transformer("BertModel", intermediate_size=64).save_pretrained("bert")
    assert "as --data" in cli.error("compress", "bert", "--size", "150kB", "--out", "small")
    assert not Path("small").exists()
    assert cli.json("compress", "bert", "--bits", 8, "--out", "small")["verdict"] == "unscored"


def test_a_decoder_without_a_head_is_not_judged_by_copying_its_source():
    model = transformer("T5Model", d_ff=64, decoder_start_token_id=0)
    with pytest.raises(InputError, match="writes no text"):
        pympo.compress(model, bits=4, data="python-docs")


@pytest.mark.parametrize(
    "goal",
    [
        {"bits": 4},
        {"chi": 8, "bits": 8},
        {"budget": 0.8, "bits": 8, "heal_steps": 2},
        {"chi": 8, "heal_steps": 2},
    ],
    ids=str,
)
def test_layers_outside_the_targets_stay_exact(model, goal):
    small = pympo.compress(model, targets="mlp.*", **goal, **QUICK, data="auto", out="small")
    original, saved = pympo.load(model), pympo.load("small")
    assert_close(saved.state_dict(), small.state_dict(), rtol=0, atol=0)
    others = {name: t for name, t in original.state_dict().items() if ".mlp." not in name}
    assert_close({name: saved.state_dict()[name] for name in others}, others, rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in small.parameters())
    if "bits" in goal:
        mlp = count_bytes(original.blocks[0].mlp)
        assert weights_bytes(Path("small")) < weights_bytes(Path(model)) - 0.7 * mlp


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_model_that_fits_stays_as_it_is(dtype):
    transformer("BertModel", intermediate_size=64).to(dtype).save_pretrained("bert")
    size = weights_bytes(Path("bert"))
    pympo.compress("bert", size=size + 3_000, heal=True, out="same")  # with its settings
    assert fingerprint(pympo.load("same")) == fingerprint(pympo.load("bert"))
    assert weights_bytes(Path("same")) == size


def test_no_file_grows(cli, model):
    pympo.compress(model, bits=4, **QUICK, out="packed")
    pympo.save(pympo.load(model), "narrow", bits=8)
    for source in ("packed", "narrow"):
        assert "more than the original" in cli.error("compress", source, "--chi", 16, "--out", "a")
    assert "use it as it is" in cli.error("compress", "narrow", "--size", "100kB", "--out", "a")
    assert not Path("a").exists()
    cli("compress", "narrow", "--chi", 16, "--bits", 8, "--out", "a")
    assert weights_bytes(Path("a")) < weights_bytes(Path("narrow"))


def test_rounding_skips_a_half_precision_layer_that_it_would_enlarge():
    model = nn.Sequential(nn.Linear(4, 512), nn.Linear(512, 64)).half()
    assert [layer.bits for layer in pympo.compress(model, bits=8).compression_report] == [(), (8,)]


@pytest.mark.parametrize(
    "goal",
    [{"size": "120kB"}, {"budget": 0.9, "bits": 8, "heal_steps": 1, "bfloat16": True}],
    ids=str,
)
def test_float16_compresses(goal):
    model, ids = transformer("GPT2LMHeadModel", n_positions=16).half(), torch.randint(200, (8, 16))
    small = pympo.compress(model, **goal, calibration=[ids], out="small")
    assert {parameter.dtype for parameter in pympo.load("small").parameters()} == {torch.float16}
    found, expected = small(ids).logits.float(), model(ids).logits.float()
    assert (found - expected).norm() < 0.3 * expected.norm()


def _compress_as_worker(rank, model):
    """Each has other batches, from which it would choose other ranks and codes."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", Path("store").absolute().as_uri(), rank=rank, world_size=2)
    x = torch.randn(256, 64, generator=torch.manual_seed(rank)) * 0.9 ** (rank * torch.arange(64))
    found = []
    for goal in ({"size": "38kB"}, {"budget": 0.9, "bits": 8, "heal_steps": 2}):
        small = pympo.compress(model, **goal, calibration=[x])
        found.append([fingerprint(small), repr(small.compression_report), small.compression_stages])
    with pytest.raises(InputError, match="would do"):
        pympo.compress(model, budget=0.05, bits=8, calibration=[x])
    Path(f"{rank}.json").write_text(json.dumps(found))


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and names Linux's loopback interface")
def test_all_workers_hold_the_leaders_model(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    model = nn.Sequential(nn.Linear(64, 256), nn.Linear(256, 64))
    torch.multiprocessing.start_processes(_compress_as_worker, (model,), 2, start_method="fork")
    leader, other = (json.loads(Path(f"{rank}.json").read_text()) for rank in range(2))
    assert leader == other
    assert len({fingerprint(model), leader[0][0], leader[1][0]}) == 3
