"""The pieces of an HTML page. All of them escape the text that they are given."""

import base64
import io
import json
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import matplotlib
from matplotlib.axes import Axes

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #1d1d1f;
       background: #fff; overflow-wrap: break-word; counter-reset: figure }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem } h4 { margin-bottom: 0 } p, li { max-width: 52rem }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(21rem, 100%), 1fr)); gap: 1.2rem }
figure { margin: 0; counter-increment: figure } img { width: 100% }
figcaption, .note { font-size: 0.85rem; color: #444 }
figcaption::before { content: "Figure " counter(figure) ". "; font-weight: 600 }
.wide, pre { overflow-x: auto } table { border-collapse: collapse; margin: 0.7rem 0 }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #e3e3e3; text-align: left; vertical-align: top }
.numbers td { white-space: nowrap } .pairs td + td { overflow-wrap: anywhere }
.pairs td:first-child { font-weight: 600 }
.warnings { background: #fff6dd; border-left: 4px solid #e0a800; padding: 0.5rem 1rem 0.5rem 2rem }
summary { cursor: pointer; font-weight: 600; margin: 0.8rem 0 }
@media (max-width: 30rem) { th, td { padding: 0.15rem 0.4rem; font-size: 0.9rem } h1 { font-size: 1.5rem } }
@media print { figure, tr { break-inside: avoid } .wide { overflow: visible } }
"""


def element(tag: str, text: str, kind: str = "") -> str:
    """Text within a tag, which may have a class."""
    return f"<{tag}{f' class={kind}' if kind else ''}>{escape(text)}</{tag}>"


def note(text: str) -> str:
    """A paragraph in small type."""
    return element("p", text, "note")


def items(tag: str, texts: Iterable[str], kind: str = "") -> str:
    """A list, `ul` or `ol`."""
    return f"<{tag}{f' class={kind}' if kind else ''}>{''.join(element('li', text) for text in texts)}</{tag}>"


def folded(title: str, markup: str, is_open: bool = False) -> str:
    """Markup that a click on its title shows or hides."""
    return f"<details{' open' * is_open}>{element('summary', title)}{markup}</details>"


def _figure(axes: Axes, caption: str) -> str:
    image, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure
    with matplotlib.rc_context({"svg.hashsalt": "mctheat"}):
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    alternative = escape(caption.partition(". ")[0])
    return f'<figure><img alt="{alternative}" src="{source}">{element("figcaption", caption)}</figure>'


def figures(captioned: Iterable[tuple[Axes, str]]) -> str:
    """Side by side, as far as the window is wide."""
    return f'<div class="figures">{"".join(_figure(*figure) for figure in captioned)}</div>'


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "–" if value is None else value if isinstance(value, str) else json.dumps(value, sort_keys=True)


def table(rows: Iterable[Sequence[Any]], headers: Sequence[str] = ()) -> str:
    """Numbers under their headers, which scroll in a narrow window; or without headers, names and texts that wrap."""
    lines = ([("th", headers)] if headers else []) + [("td", row) for row in rows]
    cells = "".join(f"<tr>{''.join(element(tag, _text(value)) for value in row)}</tr>" for tag, row in lines)
    return f'<div class="wide"><table class="{"numbers" if headers else "pairs"}">{cells}</table></div>'


def document(title: str, parts: Iterable[str]) -> str:
    """The whole page."""
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"{element('title', title)}<style>{STYLE}</style>"
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *parts, "</body></html>", ""])
