"""Rerankers, which give a query and a passage one number, of which only the order counts."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from pympo.data.labelled import LabelledTexts
from pympo.data.windows import held_out_rows
from pympo.hf.text_models import class_names
from pympo.tasks.base import Scores
from pympo.tasks.classifier import TextClassifier
from pympo.tasks.rows import Group

_FEWEST_QUERIES = 10  # from which whole queries are held out
_PASSAGES = 10  # of a query that are scored, before any query gets more
_RUINOUS_TAU, _TELLING_ROWS = 0.5, 20


class Reranker(TextClassifier):
    """A classifier with one output. The first text of a pair is the query."""

    _queries: Tensor
    """A number for the query of each row that was last drawn for a score."""

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return super().matches(network) and len(class_names(network)) == 1

    def read_data(self, data: Any, **reading: Any) -> LabelledTexts:
        """A query is held out with all its passages, so that they can be ranked."""
        data = super().read_data(data, **reading)
        queries = _by_query(data, list(range(len(data.texts))))
        if data.fixed_held_out is not None or not _FEWEST_QUERIES <= len(queries) < len(data.texts):
            return data
        held_out = (k for query in held_out_rows([0] * len(queries)) for k in queries[query])
        return replace(data, fixed_held_out=sorted(held_out))

    def ruin(self, before: Scores, after: Scores) -> str | None:
        if after.get("kendall_tau", 1) < _RUINOUS_TAU and after["tokens"] >= _TELLING_ROWS:
            return f"Kendall's τ with the original's ranking fell to {after['kendall_tau']:.2f}"
        return super().ruin(before, after)

    def _scoring_order(self, data: LabelledTexts, order: list[int]) -> list[int]:
        queries = _by_query(data, order)
        starts = range(0, max(map(len, queries)), _PASSAGES)
        return [k for start in starts for rows in queries for k in rows[start : start + _PASSAGES]]

    def _groups(
        self, data: LabelledTexts, split: str, tokens: int, length: int | None
    ) -> list[Group]:
        groups, numbers = super()._groups(data, split, tokens, length), dict[str, int]()
        if length is None:
            queries = (data.texts[k][0] for group in groups for k in group)
            self._queries = torch.tensor([numbers.setdefault(q, len(numbers)) for q in queries])
        return groups

    def _similarity(self, found: Tensor, expected: Tensor) -> Scores:
        return ranking(found[:, 0], expected[:, 0], self._queries) | super()._similarity(
            found, expected
        )


def ranking(found: Tensor, expected: Tensor, queries: Tensor) -> Scores:
    """How well the scores `found` (n,) order each query's rows as the `expected` ones do.

    τ = (concordant − discordant) / pairs, over the pairs of one query that `expected` does not tie.
    `top_agreement` is the share of the queries whose best row is a best one of `expected`. If no
    query has two rows, τ is over all pairs of rows.
    """
    groups = queries.argsort(stable=True).split(queries.bincount().tolist())
    ranked = [rows for rows in groups if len(rows) > 1]
    balance = pairs = 0.0
    for rows in ranked or [torch.arange(len(found))]:
        for part in rows.split(1_024):
            ours, theirs = ((each[part, None] - each[rows]).sign() for each in (found, expected))
            balance, pairs = (
                balance + float((ours * theirs).sum()),
                pairs + float(theirs.abs().sum()),
            )
    scores = {"kendall_tau": balance / pairs} if pairs else {}
    if ranked:
        hits = sum(bool(expected[r][found[r].argmax()] == expected[r].max()) for r in ranked)
        scores["top_agreement"] = hits / len(ranked)
    return scores


def _by_query(data: LabelledTexts, rows: list[int]) -> list[list[int]]:
    groups = defaultdict(list)
    for k in rows:
        groups[data.texts[k][0]].append(k)
    return list(groups.values())
