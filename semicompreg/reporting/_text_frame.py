"""A frame of formatted text, whose LaTeX compiles."""

from pathlib import Path
from typing import Any

import pandas as pd

from semicompreg.reporting._latex import compact, latex, latex_label, with_definitions

#: pandas writes the rules of the package booktabs. These stand in where it is not loaded.
_RULES = "".join(
    rf"\providecommand{{\{place}rule}}{{\hline}}" for place in ("top", "mid", "bottom")
)


class TextFrame(pd.DataFrame):
    """A DataFrame whose ``to_latex`` escapes its text. A part of it is a plain DataFrame."""

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """As pandas', but with the cells and labels escaped, and needing no package by default."""
        frame = pd.DataFrame(self)
        if "escape" not in options:
            frame = frame.map(str)
        return escaped_latex(frame, buf, options)


def escaped_latex(frame: pd.DataFrame, buf: Any, options: dict[str, Any]) -> str | None:
    """What pandas' ``to_latex`` gives, with all text escaped unless ``escape=`` is an option."""
    options = dict(options)
    if "escape" not in options:
        frame = frame.map(_escaped).rename(index=_label, columns=_escaped)
        frame = frame.rename_axis(index=_escaped, columns=_escaped)
        if options.get("columns") is not None:
            options["columns"] = [_escaped(name) for name in options["columns"]]
        if isinstance(formatters := options.get("formatters"), dict):
            options["formatters"] = {_escaped(name): each for name, each in formatters.items()}
    options = {"escape": False, "multirow": False, "multicolumn_format": "c", **options}
    encoding = options.pop("encoding", None) or "utf-8"
    source = frame.to_latex(**options)
    if source.startswith(r"\begin{tabular}") and frame.shape[1] > 3:
        source = compact(source)
    source = with_definitions(f"{_RULES}%\n{source}")
    if buf is None:
        return source
    if hasattr(buf, "write"):
        buf.write(source)
    else:
        Path(buf).write_text(source, encoding=encoding)
    return None


def _escaped(value: object) -> object:
    return latex(value) if isinstance(value, str) else value


def _label(value: object) -> str:
    return latex_label(f"{value:.10g}" if isinstance(value, float) else str(value))
