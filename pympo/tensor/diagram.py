"""How an MPO shows itself: sizes in few characters, and its tensor diagram for notebooks."""

from collections.abc import Sequence
from decimal import Decimal
from html import escape
from math import log2

_STEP, _HEIGHT, _SITES_PER_ROW = 56, 96, 12  # the first two in pixels


def brief(size: int) -> str:
    """A size in full up to a billion, and beyond that as 2^60 or 4.24e+28."""
    if size < 10**9:
        return f"{size:,}"
    return f"2^{size.bit_length() - 1}" if size.bit_count() == 1 else f"{Decimal(size):.2e}"


def draw_chain(caption: str, shapes: Sequence[Sequence[int]]) -> str:
    """HTML with a disc for each core: its out mode above, its in mode below, its bond beside."""
    parts = []
    for site, (left, out, into, right) in enumerate(shapes):
        row, column = divmod(site, _SITES_PER_ROW)
        x, y = (column + 0.5) * _STEP, (row + 0.5) * _HEIGHT
        for end, bond, exists in ((-1, left, site > 0), (1, right, site < len(shapes) - 1)):
            if exists:
                parts.append(_line(x, y, x + end * _STEP / 2, y, width=1 + log2(bond) / 2))
        parts += [_line(x, y - 24, x, y + 24), _text(x, y - 29, out), _text(x, y + 38, into)]
        if site < len(shapes) - 1:
            parts.append(_text(x + _STEP / 2, y - 7, right))
        parts.append(f'<circle cx="{x:g}" cy="{y:g}" r="11" fill="#4c78a8"/>')
    width = (min(len(shapes), _SITES_PER_ROW) + 0.5) * _STEP
    return (
        f'<div><code>{escape(caption)}</code><br><svg xmlns="http://www.w3.org/2000/svg" '
        f'width="{width:g}" height="{(row + 1) * _HEIGHT}" font-family="sans-serif" '
        f'font-size="12" text-anchor="middle" fill="currentColor">{"".join(parts)}</svg></div>'
    )


def _line(x1: float, y1: float, x2: float, y2: float, width: float = 1) -> str:
    return f'<path d="M{x1:g} {y1:g}L{x2:g} {y2:g}" stroke="gray" stroke-width="{width:.1f}"/>'


def _text(x: float, y: float, size: int) -> str:
    return f'<text x="{x:g}" y="{y:g}">{size}</text>'
