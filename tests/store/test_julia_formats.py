"""PICOGPT1, MPO and npz files."""

import hashlib
import json
import struct
import tracemalloc
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pympo
from pympo import GPTConfig, InputError, PicoGPT
from pympo.julia import VECTORS
from pympo.nn.formats import Bands, Dense, LowRank
from pympo.nn.layers import CompactEmbedding
from pympo.picogpt.files import mpo_weights
from pympo.picogpt.files.export import ENCODERS, export_model
from pympo.picogpt.files.julia_names import dense_weights
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import read_model
from pympo.training.objectives import NextToken
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer

DATA = Path(__file__).parent / "data"
FORMATS = Path(__file__).parents[1] / "formats"
KEPT = {"picogpt": VECTORS / "picogpt_v2_small.bin", "mpo": FORMATS / "mpo-4" / "model.mpo"}
both_formats = pytest.mark.parametrize("file_format", KEPT)
fuzz = settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])


def round_trip(stored, file_format):
    export_model(Path("exported"), stored, file_format)
    return read_model(Path("exported"))


def read_bytes(content):
    Path("file").write_bytes(content)
    return read_model(Path("file"))


def test_the_fields_of_a_checkpoint_from_julia():
    facts = json.loads((VECTORS / "picogpt_v2_small_bin.json").read_bytes())
    stored = read_model(KEPT["picogpt"])
    assert astuple(stored.model.config) == tuple(facts["config"].values())
    assert stored.model.alphabet.characters == facts["alphabet"]
    assert (stored.step, stored.optimiser["head.bias/step"]) == (facts["step"], facts["adam_t"])
    for ours, theirs in (("/exp_avg", "adam_m"), ("/exp_avg_sq", "adam_v")):
        total = sum(t.double().sum() for key, t in stored.optimiser.items() if key.endswith(ours))
        assert float(total) == pytest.approx(facts["sums"][theirs])


@both_formats
def test_a_kept_file_is_exported_to_the_same_bytes(file_format):
    assert ENCODERS[file_format](read_model(KEPT[file_format])) == KEPT[file_format].read_bytes()


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_mpo_file_opens_whole(version, monkeypatch):
    """Both hold one model. Written as floats, its bytes after the version are still the same."""
    monkeypatch.setattr(mpo_weights, "is_bfloat16_vector", lambda _: False)
    again = ENCODERS["mpo"](read_model(DATA / f"version{version}.mpo"))
    assert again[16:-32] == (DATA / "version1.mpo").read_bytes()[16:]


@pytest.mark.parametrize("sample", ["mpo-4/model.mpo", "model-3-joined/model.safetensors"])
def test_a_kept_file_with_every_rounded_kind_opens_whole(sample):
    model = pympo.load(FORMATS / sample)
    expected = json.loads((FORMATS / sample).with_name("expected.json").read_text())
    logits = model(torch.tensor([expected["ids"]]))[0, -1]
    assert logits.tolist() == pytest.approx(expected["logits"], abs=1e-4)
    assert model.blocks[0].mlp.down.form.stack is model.blocks[1].mlp.up.form.stack
    assert [part.bits for part in [*model.blocks[0].mlp.up.form.parts][:2]] == [7, 3]


@fuzz
@given(place=st.integers(0, 999), value=st.integers(-2, 12) | st.just(2**31 - 1))
def test_a_wrong_count_of_a_rounded_weight_is_refused_in_one_line(place, value):
    content = bytearray(KEPT["mpo"].read_bytes()[:-32])
    words = [
        n for n in range(90, len(content) - 3) if 0 < struct.unpack_from("<i", content, n)[0] < 21
    ]
    struct.pack_into("<i", content, words[place % len(words)], value)
    try:
        model = read_bytes(content + hashlib.sha256(content).digest()).model
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert model(torch.arange(3)[None]).shape == (1, 3, 9)


def test_the_kept_mpo_file_has_a_compact_embedding_and_bands():
    model = pympo.load(DATA / "version3.mpo")
    assert model.embedding.bonds == (2,)
    assert [ids.tolist() for ids in model.head.form.band_rows()] == [[1, 5], [0, 2, 3, 4, 6]]
    expected = json.loads((DATA / "version3.json").read_bytes())
    logits = model(torch.tensor([expected["tokens"]]))[0, -1]
    torch.testing.assert_close(logits, torch.tensor(expected["last_logits"]))


def low_rank(rows, rank):
    return LowRank.from_factors(torch.randn(rows, rank).double(), torch.randn(rank, 12).double())


def banded():
    rows = [torch.tensor([5, 1]), torch.tensor([0, 2, 3, 4, 6])]
    return Bands(rows, [Dense(torch.randn(2, 12).double()), low_rank(5, 1)])


@pytest.mark.parametrize(
    ("embedding", "numbers"),
    [
        (lambda: CompactEmbedding(low_rank(7, 2), None), 2 * (7 + 12)),
        (lambda: CompactEmbedding(low_rank(7, 5), None), 7 * 12),  # its cores would be larger
        (lambda: CompactEmbedding(banded(), None), 2 * 12 + 5 + 12),
        (lambda: pympo.MPOEmbedding(7, 12, 2, out_modes=(2, 4), in_modes=(3, 4)), 2 * (6 + 16)),
        (lambda: pympo.MPOEmbedding(7, 12, 2, padding_idx=0), 7 * 12),
    ],
    ids=["low rank", "high rank", "bands", "padded MPO", "padding_idx"],
)
def test_an_mpo_file_keeps_an_embedding_compact(tiny_model, embedding, numbers):
    tiny_model.embedding = embedding().double()
    back = round_trip(StoredModel(tiny_model), "mpo").model
    assert sum(parameter.numel() for parameter in back.embedding.parameters()) == numbers
    torch.testing.assert_close(dense_weights(back), dense_weights(tiny_model))
    pympo.save(back, "saved")
    torch.testing.assert_close(pympo.load("saved").state_dict(), back.state_dict())


@fuzz
@given(
    offset=st.integers(80, 4_000), value=st.integers(-9, 40) | st.sampled_from([2**40, -(2**63)])
)
def test_a_wrong_size_under_a_valid_checksum_is_refused_in_one_line(offset, value):
    content = bytearray((DATA / "version3.mpo").read_bytes()[:-32])
    words = [
        n for n in range(80, len(content) - 7) if -3 < struct.unpack_from("<q", content, n)[0] < 13
    ]
    struct.pack_into("<q", content, words[offset % len(words)], value)
    try:
        model = read_bytes(content + hashlib.sha256(content).digest()).model
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert model(torch.arange(7)[None, :3]).shape == (1, 3, 7)


def test_the_kept_npz_file_has_todays_layout():
    export_model(Path("new.npz"), read_model(DATA / "version2.mpo"), "npz")
    with np.load("new.npz") as new, np.load(DATA / "version1.npz") as kept:
        assert new.files == kept.files
        for name in kept:
            np.testing.assert_allclose(new[name], kept[name], atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_an_mpo_file_keeps_the_cores_of_a_mixed_model(tiny_model, dtype):
    tiny_model.head = tiny_model.head.to_linear()
    back = round_trip(StoredModel(tiny_model.to(dtype)), "mpo").model
    assert (back.config, back.alphabet) == (tiny_model.config, tiny_model.alphabet)
    assert back.head.weight.dtype == torch.promote_types(dtype, torch.float32)
    torch.testing.assert_close(back.to(dtype).state_dict(), tiny_model.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_holds_the_contracted_weights(tiny_model):
    back = round_trip(StoredModel(tiny_model, step=3), "picogpt")
    expected = {name: weight.float() for name, weight in dense_weights(tiny_model).items()}
    torch.testing.assert_close(back.model.state_dict(), expected, rtol=0, atol=0)
    assert (back.step, back.optimiser) == (3, {})


@pytest.mark.parametrize(
    ("chi", "optimiser", "kept"),
    [(None, "adamw", True), (None, "muon", False), (2, "adamw", False)],
)
def test_adam_state_goes_to_julia_where_it_fits(chi, optimiser, kept):
    trainer = Trainer(
        PicoGPT(GPTConfig(3, 4, 2, 1, 2), "abc", chi), Recipe(optimiser=optimiser), NextToken()
    )
    trainer.step([(torch.tensor([[0, 1]]), torch.tensor([[1, 2]]))])
    state = trainer.optimiser.state()
    back = round_trip(StoredModel(trainer.model, optimiser=state), "picogpt")
    torch.testing.assert_close(back.optimiser, state if kept else {}, check_dtype=False)


def test_npz_serves_numpy_alone(tiny_model):
    export_model(Path("model.npz"), StoredModel(tiny_model), "npz")
    with np.load("model.npz", allow_pickle=False) as file:
        assert (file["version"], file["config.width"]) == (1, 12)
        assert "".join(map(chr, file["alphabet"])) == "abcdefg"
        W = np.einsum("xija,akly->ikjl", file["head.cores.0"], file["head.cores.1"])
        np.testing.assert_allclose(W.reshape(-1, 12)[:7], file["head.weight"])


def test_what_a_format_cannot_represent_is_refused(tiny_model):
    odd = PicoGPT(GPTConfig(2, width=3, heads=1, layers=1), "ab")
    surrogate = PicoGPT(GPTConfig(2, width=2, heads=1, layers=1), "a\ud800")
    tiny_model.head.bias.data[0] = 1e300
    for model, reason in ((odd, "even width"), (surrogate, "surrogate"), (tiny_model, "overflow")):
        with pytest.raises(InputError, match=reason):
            export_model(Path("refused"), StoredModel(model), "picogpt")
    assert not Path("refused").exists()
    assert round_trip(StoredModel(odd), "mpo").model.config.width == 3


def test_a_newer_mpo_file_asks_for_an_upgrade():
    with pytest.raises(InputError, match=r"format version 5.*upgrade pympo"):
        read_bytes(b"PICOMPO\0" + struct.pack("<q", 5))


def test_small_cores_of_a_huge_matrix_are_refused():
    model = pympo.load(DATA / "version2.mpo")
    model.head = pympo.MPOLinear(4, 3, chi=1, out_modes=[2] * 30, in_modes=[2] * 30)
    with pytest.raises(InputError, match="padded size"):
        round_trip(StoredModel(model), "mpo")


@both_formats
@fuzz
@given(data=st.data())
def test_a_file_of_another_length_is_refused(file_format, data):
    content = KEPT[file_format].read_bytes()
    lengths = st.integers(0, 200) | st.integers(0, len(content) - 1) | st.just(len(content) + 1)
    with pytest.raises(InputError):
        read_bytes((content + b"\0")[: data.draw(lengths)])


@pytest.mark.parametrize("file", [KEPT["picogpt"], DATA / "version1.mpo"], ids=KEPT)
@fuzz
@given(
    offset=st.sampled_from(range(8, 80, 8)) | st.integers(8, 900),
    value=st.integers(-2, 40) | st.sampled_from([1_000, 2**13, 2**24, 2**40, 2**63 - 1, -(2**63)]),
)
def test_without_a_checksum_damage_is_refused_cheaply_or_read_exactly(file, offset, value):
    content = bytearray(file.read_bytes())
    struct.pack_into("<q", content, offset, value)
    tracemalloc.start()
    try:
        stored = read_bytes(content)
    except InputError as error:
        assert "\n" not in str(error)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    else:
        if file.suffix == ".mpo":  # later versions add only a checksum to such a model
            assert ENCODERS["mpo"](stored)[16:-32] == content[16:]
        else:
            assert ENCODERS["picogpt"](stored) == content
    finally:
        tracemalloc.stop()
