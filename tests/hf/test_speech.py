"""Speech models: reading clips, windows for calibration, and the word error rate."""

import sys
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import torch

import pympo
from pympo.data.audio import cut_at_pauses, read_clip, read_clips
from pympo.data.distortion import distorted
from pympo.errors import InputError, PympoError
from pympo.tasks import task_for

T = pytest.importorskip("transformers", reason="needs the extra hf")
soundfile = pytest.importorskip("soundfile", reason="needs the extra audio")
RATE = 16_000
WORDS = [a + b for a in "bcdfg" for b in ("ax", "ex", "ix", "ox", "ux", "yx")]
SPECIAL = ["<|endoftext|>", "<|startoftranscript|>", "<|en|>", "<|de|>", "<|transcribe|>"]
SPECIAL += ["<|notimestamps|>"]


def tone(seconds=0.2, rate=RATE, hertz=440):
    return (0.5 * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)).astype("f")


def write(name, samples=None, rate=RATE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, tone() if samples is None else samples, rate)


@pytest.fixture
def whisper(monkeypatch):
    """A random one, whose window is one second, in the folder model; and twelve clips."""
    from tokenizers import Tokenizer, models

    monkeypatch.setattr("pympo.tasks.speech._TOKENS_PER_WINDOW", 4)
    torch.manual_seed(0)
    ids = {token: k for k, token in enumerate(WORDS + SPECIAL)}
    end, start, english, german, transcribe, no_timestamps = (ids[token] for token in SPECIAL)
    tokens = {"pad_token_id": end, "eos_token_id": end, "decoder_start_token_id": start}
    sizes = {"num_mel_bins": 16, "max_source_positions": 50, "max_target_positions": 8}
    for side in ("encoder", "decoder"):
        sizes |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 64}
    sizes |= {"vocab_size": len(ids) + 4, "d_model": 64, "init_std": 0.3, "bos_token_id": end}
    config = T.WhisperConfig(**sizes, **tokens, begin_suppress_tokens=None)
    model = T.WhisperForConditionalGeneration(config)
    model.generation_config = T.GenerationConfig(
        **tokens,
        is_multilingual=True,
        lang_to_id={"<|en|>": english, "<|de|>": german},
        task_to_id={"transcribe": transcribe},
        no_timestamps_token_id=no_timestamps,
        suppress_tokens=list(range(start, len(ids))),
    )
    model.save_pretrained("model")
    words = Tokenizer(models.WordLevel(ids, SPECIAL[0]))
    words.add_special_tokens(SPECIAL)
    T.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained("model")
    Path("model/preprocessor_config.json").write_text(
        T.WhisperFeatureExtractor(feature_size=16, chunk_length=1).to_json_string()
    )
    for k in range(12):
        write(f"clips/{k}.wav", tone(hertz=200 + 150 * k, rate=8_000), 8_000)
    return pympo.load("model")


@pytest.mark.parametrize(
    ("name", "rate"), [("a.wav", 8_000), ("a.FLAC", 44_100), ("a.mp3", 48_000), ("a.ogg", 22_050)]
)
def test_any_format_rate_and_channels_give_the_same_samples(name, rate):
    write(name, np.stack([1.5 * tone(0.5, rate), 0.5 * tone(0.5, rate)], 1), rate)
    samples = read_clip(name, RATE)
    assert samples.shape == (8_000,) and samples.dtype == np.float32
    assert np.abs(samples - tone(0.5))[500:-500].max() < 0.05
    assert np.abs(read_clip(name, RATE, 0.25, 0.1) - tone(0.1))[200:-200].max() < 0.1


def test_a_folder_as_users_have_it():
    for name in ("A.WAV", "sub/b.flac", unicodedata.normalize("NFD", "é.wav"), "bare.wav"):
        write(f"clips/{name}")
    write("clips/long.wav", np.zeros(5 * RATE // 2))
    for name in ("._A.WAV", ".DS_Store", "notes.txt", "memo.m4a"):
        Path("clips", name).write_bytes(b"\0\5\26\7")
    rows = 'file_name;Transcription\r\nA.WAV;"One; two"\r\nsub\\b.flac;Three\r\n./é.wav;Four\r\n'
    rows += "memo.m4a;Five\r\n"
    Path("clips/metadata.csv").write_bytes(rows.encode("utf-8-sig"))
    with pytest.warns(UserWarning, match=r"memo\.m4a"):
        data = read_clips("clips", longest=1)
    assert data.targets == ["One; two", None, None, None, None, "Three", "Four"]
    assert [clip.start for clip in data.clips[2:5]] == pytest.approx([0, 5 / 6, 10 / 6])
    with pytest.warns(UserWarning, match=r"memo\.m4a"):
        assert read_clips("clips/metadata.csv", 1).targets == ["One; two", "Three", "Four"]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("b.wav", lambda whole: b""),
        ("b.wav", lambda whole: b"not audio"),
        ("b.wav", lambda whole: whole[:44]),
        ("b.wav", lambda whole: whole[:2_000]),
        ("b.flac", lambda whole: whole[: len(whole) // 2]),
        ("b.ogg", lambda whole: whole[:-200]),
        ("b.ogg", lambda whole: whole[: whole.rindex(b"OggS") + 100]),
        ("b.mp3", lambda whole: whole[: len(whole) * 3 // 5]),
    ],
)
def test_a_damaged_clip_is_named(name, damage):
    write("clips/a.wav")
    write(file := Path("clips", name), np.random.default_rng(0).uniform(-0.5, 0.5, 4 * RATE))
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(InputError, match=f"{name} is not a whole"):
        read_clips("clips", 30)
    with pytest.raises(InputError, match=f"{name} is not a whole"):
        read_clip(file, RATE)


def test_channels_that_cancel_and_floats_on_an_integers_scale():
    write("inverted.wav", np.stack([tone(), -0.9 * tone()], 1))
    soundfile.write("loud.wav", 32_768 * tone(), RATE, "FLOAT")
    assert np.abs(read_clip("inverted.wav", RATE) - tone()).max() < 1e-3
    assert np.abs(read_clip("loud.wav", RATE) - 2 * tone()).max() < 1e-3


def test_a_table_under_another_name_is_mentioned(cli, whisper):
    Path("clips/transcripts.csv").write_text("file_name,text\n0.wav,One\n")
    *remarks, error = cli.failure("eval", "model", "--data", "clips").splitlines()
    assert "transcripts.csv is not read" in "".join(remarks) and "metadata.csv" in error


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file_name,text\na.wav,x\ngone.wav,y\n", "Line 3 of .* names 'gone.wav'"),
        ("file_name,text\na.wav,x\na.wav,y\n", "a second text"),
        ("a.wav,x\n", "no column file_name"),
    ],
)
def test_faulty_metadata_are_refused(table, message):
    write("clips/a.wav")
    Path("clips/metadata.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        read_clips("clips", 30)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "soxr", None)
    with pytest.raises(PympoError, match=r"needs the extra audio"):
        read_clip("a.wav", RATE)


def test_a_long_clip_is_cut_in_its_pauses():
    speech = np.concatenate([tone(0.8), np.zeros(RATE // 20, "f")] * 3)
    pieces = cut_at_pauses(speech, RATE)
    assert np.array_equal(np.concatenate(pieces), speech) and len(pieces) == 3
    assert not any(piece[-20:].any() for piece in pieces)


def test_distortion_fills_the_band_that_a_telephone_lacks():
    def top_share(x):
        power = np.abs(np.fft.rfft(x * np.hanning(len(x)))) ** 2
        return power[len(power) * 5 // 8 :].sum() / power.sum()

    random, clip = np.random.default_rng(0), tone(hertz=1_000)
    clips = [distorted(clip, RATE, random) for _ in range(20)]
    assert top_share(clip) < 1e-9 < 1e-4 < np.median([*map(top_share, clips)])
    assert len({len(each) for each in clips}) == 20 and max(abs(x).max() for x in clips) <= 1


def test_windows_hold_more_speech_than_padding_and_the_originals_transcript(whisper):
    task = task_for(whisper)
    batches = task.calibration_batches(task.read_data("clips"), 32)
    loudest = torch.cat([batch["input_features"].amax(1) for batch in batches])
    assert len(batches) == 8
    assert (loudest > loudest.amax(1, keepdim=True) - 1.9).float().mean() > 0.4  # clips fill 0.2
    first = batches[0]
    written = whisper.generate(
        first["input_features"], force_unique_generate_call=True, max_new_tokens=4
    )
    assert torch.equal(first["decoder_input_ids"], written[:, :-1])
    assert batches[3]["decoder_input_ids"][0, 1] == whisper.generation_config.lang_to_id["<|de|>"]


def test_silent_clips_cannot_calibrate(whisper):
    write("silent/a.wav", np.zeros(100))
    with pytest.raises(InputError, match="are silent"):
        pympo.compress(whisper, bits=8, data="silent")


def test_the_word_error_rate_is_of_normalised_transcripts(cli, whisper):
    write("clips/long.wav", tone(2.5))
    names = "0.wav", "long.wav"
    short, long = (cli("generate", "model", "--prompt", f"clips/{n}").stdout.split() for n in names)
    assert len(long) > len(short) > 1
    texts = " ".join(short).upper() + "!", " ".join(["other", *long[1:], "more"])
    rows = (f"{name},{text}" for name, text in zip(names, texts, strict=True))
    Path("clips/metadata.csv").write_text("\n".join(["file_name,sentence", *rows]))
    score = pympo.evaluate("model", "clips")
    assert (score.word_error_rate, score.rows) == (2 / (len(short) + len(long) + 1), 2)
    assert "language 'xx'" in cli.error("generate", "model", "--prompt", "a", "--language", "xx")
    assert "no clip at" in cli.error("generate", "model", "--prompt", "Hello", "--language", "de")


@pytest.mark.parametrize(("language", "token"), [("German", "<|de|>"), ("en", "<|en|>")])
def test_a_stated_language_is_not_detected(whisper, language, token):
    fed = []
    whisper.get_input_embeddings().register_forward_pre_hook(lambda _, ids: fed.append(ids[0]))
    pympo.evaluate(whisper, "clips/0.wav", original="model", language=language)
    assert fed[0][0, 1] == whisper.generation_config.lang_to_id[token]


def test_from_compress_to_eval(cli, whisper):
    flags = "--bits", 8, "--data", "clips", "--heal-steps", 1, "--calibration-tokens", 8
    report = cli.json("compress", "model", *flags, "--out", "small")
    assert report["verdict"] == "sound" and all(row["bits"] == [8] for row in report["layers"])
    assert {"conv1", "conv2", "embed_positions"} < {
        r["name"].split(".")[-1] for r in report["layers"]
    }
    score = cli.json("eval", "small", "--data", "clips", "--split", "val")
    assert score["word_error_rate_to_original"] == report["word_error_rate_to_original"]
    assert "encoder.conv1" in cli("info", "small").stdout
    for kind in ("hf", "hf-compact"):
        cli("export", "small", "--format", kind, "--out", kind)
        assert pympo.generate(kind, "clips/0.wav") == pympo.generate("small", Path("clips/0.wav"))


def test_a_ruined_transcriber_is_refused(whisper):
    task = task_for(whisper)
    looping = {"word_error_rate": 0.9, "garbled": 1, "tokens": 12}
    assert task.ruin({"word_error_rate": 0.05}, looping) is None
    assert "rose from 5.0% to 90.0%" in task.ruin(
        {"word_error_rate": 0.05}, looping | {"garbled": 6}
    )
    assert "7 of 12" in task.ruin({}, {"garbled": 7, "tokens": 12})


def test_vision_models_are_out_of_scope(cli):
    sizes = {
        "hidden_size": 8,
        "intermediate_size": 1_024,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "image_size": 16,
    }
    T.ViTModel(T.ViTConfig(**sizes)).save_pretrained("vit")
    for data in ([], ["--data", "."]):
        message = cli.error("compress", "vit", "--size", "70kB", *data, "--out", "small")
        assert "Vision models are out of scope" in message
