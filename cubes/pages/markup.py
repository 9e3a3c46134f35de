"""The parts of a page. Whatever is not `Markup` already is escaped on its way in."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from markupsafe import Markup, escape

MOST_ROWS = 60

_LONGEST_CELL = 120
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2125; background: #fff;
  max-width: 68rem; margin: 0 auto; padding: 1rem 1.25rem 4rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5d9dd }
p, li { max-width: 48rem }
nav a { margin-right: 1rem; white-space: nowrap }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr));
  gap: 1.25rem 2rem; margin-bottom: 1rem }
figure { margin: 0; min-width: 0 }
figcaption { font-weight: 600; margin-bottom: .3rem }
figure img { width: 100%; max-height: 36rem; object-fit: contain; object-position: left top;
  image-rendering: pixelated; display: block }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums;
  display: block; overflow-x: auto; overflow-wrap: normal }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e6e9ec }
th:first-child, td:first-child, #provenance td { text-align: left }
pre { background: #f4f5f7; padding: .8rem; white-space: pre-wrap }
#warnings ul { background: #fff6df; padding: .6rem 2rem; border-left: 4px solid #d99a00 }
"""
_DOCUMENT = Markup("""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>{style}</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
""")


def document(title: str, body: Iterable[Any]) -> bytes:
    """A whole page that loads nothing and runs nothing."""
    page = _DOCUMENT.format(title=title, style=Markup(_STYLE), body=joined(body))
    return page.encode(errors="replace")


def joined(parts: Iterable[Any]) -> Markup:
    return Markup("\n").join(part for part in parts if part)


def tag(name: str, *parts: Any) -> Markup:
    """An element without attributes."""
    return Markup("<{0}>{1}</{0}>").format(name, joined(parts))


def figures(parts: Iterable[Markup]) -> Markup:
    """Figures side by side, as far as there is room."""
    inner = joined(parts)
    return inner and Markup('<div class="figures">{}</div>').format(inner)


def figure(caption: str, *parts: Any) -> Markup:
    return tag("figure", tag("figcaption", shortened(caption)), *parts)


def key(entries: Iterable[tuple[str, str]]) -> Markup:
    """A legend of names with their colours."""
    entry = Markup(
        '<span style="display:inline-block;margin-right:.9em"><span style="display:inline-block;'
        'width:.85em;height:.85em;margin-right:.3em;background:{1}"></span>{0}</span>'
    )
    shown = (entry.format(shortened(name), colour) for name, colour in entries)
    return Markup('<div class="key">{}</div>').format(joined(shown))


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> Markup:
    """The first `MOST_ROWS` rows, and a count of the others."""
    listed = list(rows)
    lines = [[tag("th", _cell(name)) for name in header]] if header else []
    lines += [[tag("td", _cell(value)) for value in row] for row in listed[:MOST_ROWS]]
    shown = tag("table", *(tag("tr", Markup("").join(line)) for line in lines))
    return shown + _rest(len(listed)) if listed else Markup()


def bullets(lines: Sequence[str]) -> Markup:
    items = (tag("li", shortened(line, 2000)) for line in lines[:MOST_ROWS])
    return tag("ul", *items) + _rest(len(lines)) if lines else Markup()


def bar(share: float) -> Markup:
    """A table cell's bar, of a length from 0 to 1."""
    shape = Markup('<div style="width:{:.1f}em;height:.8em;background:#3b75af"></div>')
    return shape.format(14 * share)


def number(value: Any) -> str:
    """A number as people read it.

    >>> [number(value) for value in (12345, 0.98765, 1234.56, 0.00001234, None)]
    ['12,345', '0.988', '1,235', '1.23e-05', '-']
    """
    if value is None or value != value:
        return "-"
    if isinstance(value, Integral) or abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.3g}" if 0 < abs(value) < 0.001 else f"{value:.3f}"


def shortened(text: Any, longest: int = _LONGEST_CELL) -> str:
    return text if len(text := str(text)) <= longest else f"{text[: longest - 1]}\u2026"


def _cell(value: Any) -> Markup:
    if isinstance(value, Markup):
        return value
    if isinstance(value, bool):
        return Markup("yes" if value else "no")
    return escape(number(value) if value is None or isinstance(value, Real) else shortened(value))


def _rest(count: int) -> Markup:
    more = f"And {count - MOST_ROWS:,} more; all are in metrics.json or the tables."
    return tag("p", more) if count > MOST_ROWS else Markup()
