"""How each kind of exported model is scored, and the inputs on which it is timed."""

import csv
from math import exp
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.deployed.runtime import Feed, Session
from pympo.api.models import open_task
from pympo.data.windows import spread_batches

WINDOW = 512
_BATCH, _PASSAGES, _SENTENCES, _PROMPT = 32, 8, 20, 128
OTHER_SCRIPTS = ("rus", "cmn", "ara", "hin", "kor")
"""The test languages that are not written in Latin letters."""


class Workload(Protocol):
    output: str

    def inputs(self, session: Session) -> dict[str, Feed]:
        """What is timed: a `single` text or token, a `bulk` of them, and a `long` input."""

    def score(self, session: Session) -> dict[str, float]: ...


class Texts:
    """A TSV file whose texts, in the column `sentence` or `text`, are encoded in batches."""

    output: str

    def __init__(self, file: Path) -> None:
        with file.open(encoding="utf-8", newline="") as lines:
            self.rows = list(csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE))
        self.column = "sentence" if "sentence" in self.rows[0] else "text"

    def inputs(self, session: Session) -> dict[str, Feed]:
        texts = [row[self.column] for row in self.rows]
        passages = [" ".join(texts[5 * k :][:_SENTENCES]) for k in range(_PASSAGES)]
        each = {"single": texts[:1], "bulk": texts[:_BATCH], "long": passages}
        return {name: session.encode(chosen) for name, chosen in each.items()}

    def outputs(self, session: Session, column: str) -> np.ndarray:
        texts = [row[column] for row in self.rows]
        order = np.argsort([len(text) for text in texts], kind="stable")
        batches = np.array_split(order, range(_BATCH, len(order), _BATCH))
        feeds = (session.encode([texts[k] for k in batch]) for batch in batches)
        return np.concatenate([session.run(self.output, feed) for feed in feeds])[order.argsort()]


class Classification(Texts):
    output = "logits"

    def score(self, session: Session) -> dict[str, float]:
        labels = [int(row["label"]) for row in self.rows]
        return {"accuracy": float((self.outputs(session, self.column).argmax(1) == labels).mean())}


class Retrieval(Texts):
    """How often a sentence's nearest English one, among its language's, is its translation."""

    output = "sentence_embedding"

    def __init__(self, file: Path, original: Path) -> None:
        super().__init__(file)
        self._original = self._vectors(Session(original))

    def score(self, session: Session) -> dict[str, float]:
        """On all languages, on those in Latin letters, and on the others without their English."""
        vectors, languages = self._vectors(session), np.array([r["language"] for r in self.rows])
        cosines, found = (vectors * self._original).sum(2), np.zeros(len(languages))
        for language in set(languages):
            foreign, english = vectors[:, languages == language]
            found[languages == language] = (foreign @ english.T).argmax(1) == range(len(foreign))
        other = np.isin(languages, OTHER_SCRIPTS)
        return {
            "cosine": float(cosines.mean()),
            "retrieval": float(found.mean()),
            "latin_cosine": float(cosines[:, ~other].mean()),
            "latin_retrieval": float(found[~other].mean()),
            "other_cosine": float(cosines[0, other].mean()),
            "other_retrieval": float(found[other].mean()),
        }

    def cosine_with(self, model: Path, session: Session) -> float:
        """Between the vectors of an export and those of its own model in PyTorch."""
        task, texts = open_task(model), [row[self.column] for row in self.rows[::4]]
        feeds = [session.encode(texts[k : k + _BATCH]) for k in range(0, len(texts), _BATCH)]
        with torch.no_grad():
            vectors = task.wrap(task.network.eval())
            own = [vectors(**{k: torch.from_numpy(x) for k, x in each.items()}) for each in feeds]
        exported = np.concatenate([session.run(self.output, feed) for feed in feeds])
        return float(F.cosine_similarity(torch.cat(own), torch.from_numpy(exported)).mean())

    def _vectors(self, session: Session) -> np.ndarray:
        """(2, pairs, width): the sentences and their translations, with a norm of 1."""
        vectors = np.stack([self.outputs(session, column) for column in ("sentence", "english")])
        return vectors / np.linalg.norm(vectors, axis=2, keepdims=True)


class Perplexity:
    """As llama.cpp scores a text: in windows of 512 tokens, of which the second halves count.

    The text is made of `windows` passages, spread evenly over a file, and is written to `excerpts`.
    """

    output = "logits"

    def __init__(self, tokenizer: Any, file: Path, windows: int, excerpts: Path) -> None:
        def encode(text: str) -> torch.Tensor:
            return torch.tensor(tokenizer(text, verbose=False)["input_ids"])

        passages = spread_batches(encode(file.read_text("utf-8")), WINDOW, windows * WINDOW, 1)
        excerpts.write_text(text := tokenizer.decode(torch.cat(passages, 1)[0]).strip(), "utf-8")
        ids = encode(text)
        self._windows = ids[: len(ids) // WINDOW * WINDOW].view(-1, 1, WINDOW)

    def inputs(self, session: Session) -> dict[str, Feed]:
        lengths = {"single": 1, "bulk": _PROMPT, "long": WINDOW}
        ids = self._windows[0].numpy()
        return {name: session.feed({"input_ids": ids[:, :n]}) for name, n in lengths.items()}

    def score(self, session: Session) -> dict[str, float]:
        losses, half = [], WINDOW // 2
        for ids in self._windows:
            logits = session.run(self.output, session.feed({"input_ids": ids.numpy()}))[0, half:-1]
            losses.append(float(F.cross_entropy(torch.from_numpy(logits), ids[0, half + 1 :])))
        return {"perplexity": exp(sum(losses) / len(losses))}
