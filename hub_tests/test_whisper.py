"""whisper-tiny through the commands, on a little synthetic speech."""

import json
import shutil
import subprocess

import pytest
from click.testing import CliRunner

from pympo.cli import main

TEXTS = [
    "Please hold the line while I try to connect you.",
    "The weather will be cold and windy tomorrow morning.",
]


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.skipif(not shutil.which("espeak-ng"), reason="needs espeak-ng to read the texts")
def test_from_clips_to_onnx(tmp_path):
    clips, small, onnx = (tmp_path / name for name in ("clips", "small", "onnx"))
    clips.mkdir()
    for k, text in enumerate(TEXTS):
        subprocess.run(
            ["espeak-ng", "-v", "en-us", "-s", "150", "-w", clips / f"{k}.wav", text], check=True
        )
    rows = (f"{k}.wav,{text}\n" for k, text in enumerate(TEXTS))
    (clips / "metadata.csv").write_text("file_name,text\n" + "".join(rows))

    flags = "--size", "30MB", "--data", clips, "--calibration-tokens", 512
    report = json.loads(run("compress", "openai/whisper-tiny", *flags, "--out", small, "--json"))
    assert report["verdict"] == "sound" and all(layer["bits"] for layer in report["layers"])
    run("export", small, "--format", "onnx", "--out", onnx)
    for folder in (small, onnx):
        assert sum(file.stat().st_size for file in folder.iterdir()) <= 30e6
    assert json.loads(run("eval", onnx, "--data", clips, "--json"))["word_error_rate"] < 0.3
    assert "the line while" in run("generate", small, "--prompt", clips / "0.wav").lower()
