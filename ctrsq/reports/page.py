"""Self-contained HTML pages. Every function here escapes the text it is given."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path

from ctrsq import storage
from ctrsq.errors import warn
from ctrsq.reports.text import visible

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
p { margin: .4rem 0 }
img { max-width: 100% }
figure { margin: 1rem 0 }
figcaption { color: #555; font-size: .9rem }
.table { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #eee }
th { border-bottom-color: #999 }
.label { text-align: left }
.notice { padding: .6rem 1rem; margin: .8rem 0;
          border-left: 4px solid #D55E00; background: #FDF0E7 }
.notice.good { border-color: #009E73; background: #E8F6F1 }
"""


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """`parts` are pieces of HTML from the functions below."""
    title, body = visible(title), visible("\n".join(parts))
    storage.write_text(
        path,
        f'<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta name="ctrsq-format-version" content="{storage.FORMAT_VERSION}">\n'
        f"<title>{escape(title)}</title>\n<style>{_CSS}</style>\n</head>\n"
        f"<body>\n<h1>{escape(title)}</h1>\n{body}\n</body>\n</html>\n",
    )


@contextmanager
def dispensable(what: str) -> Iterator[None]:
    """A plot that fails must not cost the results that it shows."""
    try:
        yield
    except Exception as error:
        warn(f"{what} could not be made, but the results are kept: {type(error).__name__}: {error}")


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def notice(text: str, details: Iterable[str] = (), *, good: bool = False) -> str:
    lines = "".join(map(paragraph, details))
    return f'<div class="notice{" good" * good}"><strong>{escape(text)}</strong>{lines}</div>'


def table(columns: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are set left, and the figures right."""

    def line(tag: str, cells: Sequence[str]) -> str:
        openings = [f'<{tag} class="label">'] * labels + [f"<{tag}>"] * len(cells)
        pairs = zip(openings, cells, strict=False)
        return f"<tr>{''.join(f'{opening}{escape(cell)}</{tag}>' for opening, cell in pairs)}</tr>"

    lines = "\n".join([line("th", columns), *(line("td", row) for row in rows)])
    return f'<div class="table"><table>\n{lines}\n</table></div>'


def image(png: bytes, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return (
        f'<figure><img src="{source}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
