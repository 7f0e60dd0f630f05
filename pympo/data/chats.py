"""Records of chat messages, or of a prompt and a completion."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pympo.data.columns import folded
from pympo.data.tables import Row
from pympo.errors import InputError

_ROLES = {role: role for role in ("system", "developer", "user", "assistant", "tool", "function")}
_ROLES |= {"human": "user", "gpt": "assistant", "model": "assistant", "ipython": "tool"}
_MESSAGES_AS_TEXT = re.compile(r"""\[\s*\{\s*["'](role|content|from)["']\s*:""")


@dataclass(frozen=True, slots=True)
class Chat:
    place: str
    """For errors, such as "Line 7 of chats.jsonl"."""
    messages: list[dict[str, Any]]
    """As chat templates take them, each with a `role` and a `content`."""
    tools: list[Any] | None = None
    is_completion: bool = False
    """Whether it came as two plain texts, which a model without a template can learn too."""

    @property
    def contents(self) -> list[str]:
        return [message["content"] for message in self.messages]


def text_or_chat(row: Row, columns: Sequence[str]) -> str | Chat:
    """One column is a text or a list of messages, and two are a prompt and its completion.

    A record that has a null or an empty text is "".
    """
    values = [row.fields.get(column, ...) for column in columns]
    if any(value in (None, "", []) for value in values):
        return ""
    if len(values) == 1 and not isinstance(values[0], list):
        if _MESSAGES_AS_TEXT.match(text := row.text(columns[0])):
            raise InputError(f"{row.place} has its messages in a string; save them as JSON Lines.")
        return text
    messages = []
    for column, value, role in zip(columns, values, ("user", "assistant"), strict=False):
        turns = value if isinstance(value, list) else [{"role": role, "content": row.text(column)}]
        messages += [_message(row.place, turn) for turn in turns]
    if row.fields.get("system") and messages[0]["role"] != "system":
        messages.insert(0, {"role": "system", "content": row.text("system")})
    tools = row.fields.get("tools")
    is_completion = all(isinstance(value, str) for value in values)
    return Chat(row.place, messages, tools if isinstance(tools, list) else None, is_completion)


def _message(place: str, turn: Any) -> dict[str, Any]:
    """OpenAI's form, with its content as one text, or ShareGPT's `from` and `value`."""
    match turn:
        case {"from": str(role), "value": content}:
            turn = {}
        case {"role": str(role), "content": content}:
            pass
        case {"role": str(role), "tool_calls": _}:
            content = None
        case _:
            raise InputError(
                f"{place} has no text, and no list of messages with a role and a content; mend it."
            )
    if folded(role) not in _ROLES:  # many templates would silently leave the message out
        raise InputError(
            f"{place} has the role {role[:40]!r}; use system, user, assistant or tool."
        )
    parts = content if isinstance(content, list) else [{"text": content or ""}]
    texts = (Row(place, part if isinstance(part, dict) else {}).text("text") for part in parts)
    return {**turn, "role": _ROLES[folded(role)], "content": "".join(texts)}
