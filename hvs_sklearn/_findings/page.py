"""The findings as HTML, which a notebook shows under scikit-learn's diagram."""

from html import escape

from .record import Findings
from .tables import by_set

# More findings than this, and more names in one cell, are counted and not listed.
_MOST_ROWS = 20
_MOST_NAMES = 8
_CELL = "text-align: left; padding: 0.15em 0.8em 0.15em 0"


def as_html(findings: Findings) -> str:
    """Return a headline, a table of the strongest findings, and the guarantee."""
    table = by_set(findings)
    n_kept = int(findings.support.sum())
    headline = (
        f"{len(table):,} finding{'' if len(table) == 1 else 's'} at fdr={findings.fdr:g}; "
        f"{n_kept:,} of {len(findings.names):,} columns kept"
    )
    rows = [_row("th", ["at least one of these matters", "qvalue", "effect", "kept"])]
    for each in table.head(_MOST_ROWS).itertuples():
        cells = [_names(each.features), f"{each.qvalue:.2g}", each.effect, _names(each.kept)]
        rows.append(_row("td", cells))
    parts = [f"<p><strong>{headline}</strong></p>"]
    parts += [f"<p><strong>Warning.</strong> {_text(doubt)}</p>" for doubt in findings.doubts]
    if len(table):
        parts.append(f'<div style="overflow-x: auto"><table>{"".join(rows)}</table></div>')
    if len(table) > _MOST_ROWS:
        parts.append(f"<p>summary() lists the other {len(table) - _MOST_ROWS:,}.</p>")
    parts.append(f"<p><strong>Guarantee.</strong> {_text(findings.guarantee)}</p>")
    # These classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="hvs-findings tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _names(names: tuple[str, ...]) -> str:
    n_more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {n_more:,} more" if n_more > 0 else "")


def _row(tag: str, texts: list[str]) -> str:
    cells = (f'<{tag} style="{_CELL}">{_text(text)}</{tag}>' for text in texts)
    return f"<tr>{''.join(cells)}</tr>"


def _text(text: str) -> str:
    # Jupyter looks for formulas in the page's text, and finds no pair of signs across elements.
    return escape(text).replace("$", "<span>$</span>")
