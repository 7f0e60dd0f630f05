"""What the jobs work with: a device, a corpus, and random models in place of the hub's."""

import os
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from itertools import chain, count, islice
from pathlib import Path
from time import perf_counter
from typing import Any

import torch

from benchmarks.command import ROOT
from pympo import PympoError
from pympo.data.corpora import find_corpus
from pympo.system.modes import seeded

SMALL_GPT2 = {"vocab_size": 512, "n_embd": 64, "n_layer": 2, "n_head": 2, "n_positions": 32}
TINY_PICOGPT: dict[str, Any] = {"width": 16, "heads": 2, "layers": 2, "context": 16}


@dataclass(frozen=True)
class Bench:
    device: torch.device
    tiny: bool
    folder: Path

    def text(self) -> Path:
        """A file with the start of the corpus."""
        path = self.folder / "text.txt"
        if not path.exists():
            corpus = find_corpus(None, data=None, may_fall_back=True)
            path.write_text(
                corpus.alphabet.decode(corpus.tokens(corpus.alphabet)[:20_000]), "utf-8"
            )
        return path

    def gpt2(self, name: str = "gpt2", sizes: dict[str, int] = SMALL_GPT2) -> str:
        """The folder of a GPT-2 with random weights, whose tokens are the text's words."""
        import tokenizers
        import transformers

        if not (path := self.folder / name).exists():
            config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **sizes)
            with seeded(torch.device("cpu"), 0):
                transformers.GPT2LMHeadModel(config).save_pretrained(path)
            words = (
                word for word, _ in Counter(self.text().read_text("utf-8").split()).most_common()
            )
            names = chain(["<end>", "<unknown>"], words, map("<{}>".format, count()))
            ids = {word: k for k, word in enumerate(islice(names, config.vocab_size))}
            tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel(ids, "<unknown>"))
            tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
            transformers.PreTrainedTokenizerFast(
                tokenizer_object=tokenizer, eos_token="<end>", pad_token="<end>"
            ).save_pretrained(path)
        return str(path)

    def time_command(self, *arguments: object) -> tuple[float, str]:
        """The seconds of a whole `pympo` command on the device, and its standard output."""
        paths = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
        command = [sys.executable, "-m", "pympo", *map(str, arguments), f"--device={self.device}"]
        began = perf_counter()
        run = subprocess.run(
            command, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, encoding="utf-8"
        )
        if run.returncode:
            last_line = run.stderr.strip().rpartition("\n")[2]
            raise PympoError(f"{last_line}\n{run.stderr}")
        return perf_counter() - began, run.stdout

    def synchronize(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
