"""The page as one document, with its style and scripts inside."""

import base64
import hashlib
import html
import re
from graphlib import TopologicalSorter
from importlib.resources import files
from string import Template
from typing import Any

import msgspec

_ASSETS = files("stopwise.pipeline.views.page") / "assets"
_STYLES = ("base.css", "frame.css", "list.css", "detail.css", "experiment.css", "chart.css")
_LIBRARIES = ("preact.umd.js", "hooks.umd.js", "htm.umd.js")
_LICENCES = ("preact.LICENSE", "htm.LICENSE")
_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(.+)";\n', re.MULTILINE)


def render(title: str, embedded: Any = None) -> str:
    """With `embedded` results it is a report. Without, it asks the dashboard."""
    style, script = "".join(map(_read, _STYLES)), _joined("main.js")
    licences = "\n".join(_read(f"vendor/{name}") for name in _LICENCES)
    libraries = "".join(_read(f"vendor/{name}") for name in _LIBRARIES) + f"/* Preact and htm\n{licences}*/"
    policy = (
        f"default-src 'none'; style-src {_source(style)}; script-src {_source(libraries)} {_source(script)}; "
        f"img-src data:; base-uri 'none'; form-action 'none'; connect-src '{'none' if embedded else 'self'}'"
    )
    return Template(_read("page.html")).substitute(
        title=html.escape(title.encode(errors="replace").decode()),
        policy=policy,
        style=style,
        libraries=libraries,
        script=script,
        # In JSON, "<" occurs only within strings, where its escape cannot end the element.
        embedded=msgspec.json.encode(embedded).decode().replace("<", "\\u003c"),
    )


def _joined(first: str) -> str:
    """A module after all that it imports, as one script. So their top-level names must differ."""
    texts, waiting = {}, [first]
    while waiting:
        if (name := waiting.pop()) not in texts:
            texts[name] = _read(name)
            waiting += _IMPORT.findall(texts[name])
    order = TopologicalSorter({name: _IMPORT.findall(text) for name, text in texts.items()}).static_order()
    return "\n".join(_IMPORT.sub("", texts[name]) for name in order)


def _read(name: str) -> str:
    return _ASSETS.joinpath(*name.split("/")).read_text("utf-8")


def _source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
