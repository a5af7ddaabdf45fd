"""MkDocs hooks that let the site show formulas and search with no network and no server."""

import html
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger

FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)
LOG = get_plugin_logger("formulas")
WORKER = "search/inline_worker.js"


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [WORKER]  # in place of one that the offline plugin would download


def on_page_content(content: str, **_: object) -> str:
    """Turn LaTeX into MathML, which browsers draw by themselves."""

    def mathml(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        latex = html.unescape(formula[2]).replace(r"\arg", r"\mathrm{arg}")  # \arg is missing
        converted = convert(latex, display=display)
        if unknown := re.findall(r"\\\w+", converted):
            LOG.warning("The formula %s has unknown commands: %s", latex.strip(), unknown)
        return converted

    return FORMULA.sub(mathml, content)


def on_post_build(config: MkDocsConfig) -> None:
    """A page that is opened from disk may start the search's worker from text, not from a file."""
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    (site / WORKER).write_text(
        'if (location.protocol === "file:") window.Worker = class extends Worker {\n'
        f"  constructor() {{ super(URL.createObjectURL(new Blob([{source}]))); }}\n"
        "};\n",
        encoding="utf-8",
    )
