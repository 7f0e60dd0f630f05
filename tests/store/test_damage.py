"""A file with a checksum is refused by name if anything in it has changed."""

import random
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch

import pympo
from pympo import InputError
from pympo.store.names import locate

FORMATS = Path(__file__).parents[1] / "formats"
SAMPLES = {
    "model.safetensors": FORMATS / "model-2" / "model.safetensors",
    "model.mpo": Path(__file__).parent / "data" / "version2.mpo",
    "folder/pympo.safetensors": FORMATS / "huggingface-2" / "pympo.safetensors",
}


def damaged_copies(content, count):
    """Half of the flipped bits lie in the header."""
    draw = random.Random(0)
    header = min(int.from_bytes(content[:8], "little") + 8, len(content))
    for trial in range(count):
        copy, place = bytearray(content), draw.randrange(header if trial % 2 else len(content))
        copy[place] ^= 1 << draw.randrange(8)
        yield copy
        if trial % 10 == 0:
            yield (
                content[:place] + bytes(len(content[place : place + 512])) + content[place + 512 :]
            )
            yield content[:place]
    yield content.replace(rb"\"version\": 2", rb"\"version\": 1").replace(b"MPO\0\2", b"MPO\0\1")


@pytest.mark.parametrize("name", SAMPLES)
def test_any_change_is_refused(name):
    shutil.copytree(FORMATS / "huggingface-2", "folder")
    content = SAMPLES[name].read_bytes()
    for copy in damaged_copies(content, 300):
        Path(name).write_bytes(copy)
        with pytest.raises(InputError, match=name) as caught:
            pympo.load(Path(name).parts[0])
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["shakespeare-chi16", "shakespeare-best"])
def test_a_shipped_model_with_a_zeroed_block(name):
    content = bytearray(locate(name).read_bytes())
    content[409_600:413_696] = bytes(4096)
    Path("copy").write_bytes(content)
    with pytest.raises(InputError, match="copy is damaged: its checksum"):
        pympo.load("copy")


@pytest.mark.parametrize("folder", ["run-1", "model-2"])
@pytest.mark.parametrize("dtype", [torch.float8_e4m3fn, torch.uint16, torch.complex64, torch.bool])
def test_odd_dtypes(folder, dtype):
    with safetensors.safe_open(FORMATS / folder / "model.safetensors", "pt") as file:
        tensors = {name: file.get_tensor(name).abs().to(dtype) for name in file.keys()}  # noqa: SIM118
        safetensors.torch.save_file(tensors, "odd", file.metadata())
    with pytest.raises(InputError, match="odd is damaged"):
        pympo.load("odd")


def test_the_config_is_guarded_and_the_other_files_are_watched():
    pytest.importorskip("transformers", reason="needs the extra hf")
    shutil.copytree(FORMATS / "huggingface-2", "folder")
    config = Path("folder/config.json")
    config.write_bytes(config.read_bytes().replace(b"\n", b"\r\n"))
    Path("folder/generation_config.json").write_text('{"max_length": 5}')
    with pytest.warns(UserWarning, match=r"generation_config\.json has changed"):
        assert pympo.load("folder").generation_config.max_length == 5
    config.write_bytes(config.read_bytes().replace(b'"n_head": 2', b'"n_head": 4'))
    with pytest.raises(InputError, match=r"config\.json is damaged"):
        pympo.load("folder")
