"""How each kind of exported model is scored, and the inputs on which it is timed."""

import csv
from math import exp
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.deployed.runtime import Feed, Session
from pympo.data.windows import spread_batches

_BATCH, _WINDOW, _PROMPT = 32, 512, 128
OTHER_SCRIPTS = ("rus", "cmn", "ara", "hin", "kor")
"""The test languages that are not written in Latin letters."""


class Workload(Protocol):
    output: str
    single: Feed
    """The smallest input: one text, or one token."""
    bulk: Feed
    """A batch of texts, or a prompt."""

    def score(self, session: Session) -> dict[str, float]: ...


class Texts:
    """A TSV file whose texts, in the column `sentence` or `text`, are encoded in batches."""

    output: str

    def __init__(self, tokenizer: Any, file: Path) -> None:
        with file.open(encoding="utf-8", newline="") as lines:
            self.rows = list(csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE))
        self.column = "sentence" if "sentence" in self.rows[0] else "text"
        self._tokenizer, texts = tokenizer, [row[self.column] for row in self.rows]
        self.single, self.bulk = self._encode(texts[:1]), self._encode(texts[:_BATCH])

    def outputs(self, session: Session, column: str) -> np.ndarray:
        texts = [row[column] for row in self.rows]
        order = np.argsort([len(text) for text in texts], kind="stable")
        batches = np.array_split(order, range(_BATCH, len(order), _BATCH))
        feeds = (session.feed(self._encode([texts[k] for k in batch])) for batch in batches)
        return np.concatenate([session.run(self.output, feed) for feed in feeds])[order.argsort()]

    def _encode(self, texts: list[str]) -> Feed:
        return dict(self._tokenizer(texts, padding=True, return_tensors="np"))


class Classification(Texts):
    output = "logits"

    def score(self, session: Session) -> dict[str, float]:
        labels = [int(row["label"]) for row in self.rows]
        return {"accuracy": float((self.outputs(session, self.column).argmax(1) == labels).mean())}


class Retrieval(Texts):
    """How often a sentence's nearest English one, among its language's, is its translation."""

    output = "sentence_embedding"

    def __init__(self, tokenizer: Any, file: Path, original: Path) -> None:
        super().__init__(tokenizer, file)
        self._original = self._vectors(Session(original))

    def score(self, session: Session) -> dict[str, float]:
        vectors, languages = self._vectors(session), np.array([r["language"] for r in self.rows])
        cosines, found = (vectors * self._original).sum(2), np.zeros(len(languages))
        for language in set(languages):
            foreign, english = vectors[:, languages == language]
            found[languages == language] = (foreign @ english.T).argmax(1) == range(len(foreign))
        other = np.isin(languages, OTHER_SCRIPTS)
        return {
            "cosine": float(cosines.mean()),
            "retrieval": float(found.mean()),
            "other_cosine": float(cosines[0, other].mean()),
            "other_retrieval": float(found[other].mean()),
        }

    def _vectors(self, session: Session) -> np.ndarray:
        """(2, pairs, width): the sentences and their translations, with a norm of 1."""
        vectors = np.stack([self.outputs(session, column) for column in ("sentence", "english")])
        return vectors / np.linalg.norm(vectors, axis=2, keepdims=True)


class Perplexity:
    """On windows of 512 tokens, spread evenly over a text."""

    output = "logits"

    def __init__(self, tokenizer: Any, file: Path, windows: int) -> None:
        ids = torch.tensor(tokenizer(file.read_text("utf-8"), verbose=False)["input_ids"])
        self._windows = spread_batches(ids, _WINDOW + 1, windows * (_WINDOW + 1), at_once=1)
        self.single, self.bulk = ({"input_ids": ids[None, :n].numpy()} for n in (1, _PROMPT))

    def score(self, session: Session) -> dict[str, float]:
        losses = []
        for window in (each.long() for each in self._windows):
            logits = session.run(self.output, session.feed({"input_ids": window[:, :-1].numpy()}))
            losses.append(float(F.cross_entropy(torch.from_numpy(logits[0]), window[0, 1:])))
        return {"perplexity": exp(sum(losses) / len(losses))}
