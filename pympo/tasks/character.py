"""PicoGPT, whose tokens are characters."""

from typing import Any

import torch
from torch import Tensor, nn

from pympo.data import windows
from pympo.data.corpus import Corpus
from pympo.data.scoring import Score, evaluate, tokens_per_pass
from pympo.data.sources import normalise
from pympo.errors import InputError, option
from pympo.nn.networked import network_in
from pympo.picogpt.batches import CorpusWindows, Text, require_trainable
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.sampling import sample
from pympo.picogpt.settings import largest_bond
from pympo.system.devices import Workers
from pympo.tasks import streams
from pympo.tasks.language import LanguageModel, Write
from pympo.training.recipes import default_recipe


class CharacterModel(LanguageModel):
    default_calibration_tokens = 2**15
    held_out_tokens = 2**17  # all of Tiny Shakespeare's validation split

    def __init__(self, network: Any, tokenizer: Any = None) -> None:
        super().__init__(network)
        self.corpus = network.corpus
        self.positions = self.context = network.config.context

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return isinstance(network, PicoGPT)

    @property
    def can_sample(self) -> bool:
        return True

    def default_healing_steps(self, data: Corpus | None) -> int:
        return super().default_healing_steps(data) if data is None else 2_000

    def training_plan(
        self, student: nn.Module, data: Corpus | None, steps: int, workers: Workers
    ) -> streams.HealingPlan | None:
        """The steps of `pympo train --from STUDENT --teacher TEACHER`, on the same windows."""
        if data is None:
            return None
        size = None
        if isinstance(student, PicoGPT) and not (largest_bond(student) or network_in(student)):
            size = student.config.dense_parameters
        recipe = default_recipe("tuned", size).adjusted(steps=steps)
        tokens = Text.of_characters(
            self.tokens(data, "all"), self.context, len(self.network.alphabet)
        )
        require_trainable(tokens, recipe, workers.count)
        text = CorpusWindows(self.network, tokens, recipe, workers, seed=0)
        held_out = text.in_passes(text.probe)
        return streams.HealingPlan(text.after, held_out, recipe=recipe, bond_batches=text.for_bonds)

    def record_data(self, network: nn.Module, data: Corpus | None, *, trained: bool) -> None:
        keeps_own = self.corpus is not None and not trained
        vars(network)["corpus"] = self.corpus if data is None or keeps_own else data.record

    def _sample(self, tokens: int, seed: int, length: int) -> Tensor:
        opening = [max(0, self.network.alphabet.characters.find("\n"))]
        seeds = range(seed * 2**16, seed * 2**16 + max(1, tokens // length))
        return torch.tensor([list(sample(self.network, opening, length, seed=s)) for s in seeds])

    def tokens(self, corpus: Corpus, split: str, limit: int | None = None) -> Tensor:
        windows.require_split(split)
        tokens = corpus.tokens(self.network.alphabet)
        train, val = windows.split(tokens)
        return {"val": val, "train": train, "all": tokens}[split][:limit]

    def score_tokens(self, tokens: Tensor) -> Score:
        return evaluate(self.network, tokens, self.context)

    def batches(
        self, data: Corpus, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[Tensor]:
        """Disjoint windows of ids (B, T), by default as long as the context."""
        if not len(text := self.tokens(data, split)):
            raise InputError(f"{data.name} is too short; use a longer text.")
        at_once = tokens_per_pass(self.device, self.network.config.vocab_size)
        return windows.spread_batches(
            text, min(length or self.context, self.context), tokens, at_once
        )

    def stream(
        self, prompt: str, count: int, write: Write, *, chat: bool = False, **settings: Any
    ) -> None:
        if chat:
            raise InputError(f"A PicoGPT has no chat template; leave out {option('chat')}.")
        alphabet = self.network.alphabet
        if not set(prompt) <= set(alphabet.characters):
            prompt = normalise(prompt)
        alphabet.require(prompt, "The prompt")
        continuation = sample(self.network, alphabet.encode(prompt), count, **settings)
        write(prompt)
        for token in continuation:
            write(alphabet.characters[token])
