"""# SHIM: return a `_base.diagnostic.Diagnostic` with a `Refit`. CLEARLY_LOST is there too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from textwrap import indent
from typing import Any

from ..._algebra.chunks import is_on_cluster
from ..._base.code import as_code
from ..._inputs.response import apparent_kind
from ..._inputs.sample import Sample

# With fewer rows than this for each column, the split finds more than the full model: a rule of
# thumb, which benchmarks/few_rows.py checks.
_ROWS_PER_COLUMN = 1.5
# A finding is lost to a remedy that puts it at this many times the cut-off: a rule of thumb.
CLEARLY_LOST = 2

AUTO = '"auto"'
MODERATED = 'LinearTest(cov_type="moderated")'
_GATHERING = [
    "# This needs the table in memory. If it cannot fit, take fewer rows first.",
    "X = X.compute()",
]
_CLUSTERED = {
    "gaussian": 'LinearTest(cov_type="cluster")',
    "poisson": 'GLMTest("poisson", cov_type="cluster")',
    "multinomial": 'MultinomialTest(cov_type="cluster")',
    "binomial": 'GLMTest(cov_type="cluster")',
    "cox": 'CoxTest(cov_type="cluster")',
}


def clustered_test(test_name: str) -> str:
    """Return the code of a named test's model with clustered errors."""
    return _CLUSTERED[test_name]


@dataclass(frozen=True)
class Remedies:
    """Writes the fits that would mend a fit of ``sample``, which has all its rows and columns.

    ``settings`` has the user's parameters of the selector, which every remedy passes on. If the
    sample's y ``is_one_of_several``, the remedy is for them all.
    """

    sample: Sample
    settings: Mapping[str, Any] = field(default_factory=dict)
    is_one_of_several: bool = False

    @property
    def clustered(self) -> str:
        """The test with clustered errors."""
        # A binomial test would take two labels for successes and failures.
        name = "gaussian" if self.is_one_of_several else self.sample.response.test_name
        return clustered_test(name)

    @property
    def automatic_or_clustered(self) -> str:
        """``"auto"`` if it reads y as this fit did, and otherwise the clustered test."""
        is_alike = self.sample.y.ndim == 1 and apparent_kind(self.sample.y) is self.sample.kind
        return AUTO if is_alike else self.clustered

    @property
    def is_wide(self) -> bool:
        """Whether the rows are too few for a model of all the columns to find much."""
        return len(self.sample.y) < _ROWS_PER_COLUMN * self.sample.n_varying + 2

    def code(
        self,
        test: str,
        *,
        before: Sequence[str] = (),
        data: str = "X, y",
        split_if_wide: bool = True,
        without: Sequence[str] = (),
        **changes: str | None,
    ) -> str:
        """Return an indented block of code, to end a message with.

        The lines ``before`` come first, and may make the ``data`` that are fitted. ``without``
        names settings that do not apply to those data. ``split_if_wide`` is False for a remedy
        that the split does not serve or is not needed for.
        ``changes`` gives the code of arguments of ``fit``, or None for those to leave out.
        """
        sample = self.sample
        arguments = {
            "groups": None if sample.group_codes is None else "groups",
            "sample_weight": None if sample.weights is None else "sample_weight",
            "offset": None if sample.offset is None else "offset",
        } | changes
        kept = self._kept_settings(split_if_wide)
        codes = {name: None if name in without else as_code(kept[name]) for name in kept}
        settings = {"test": test} | {name: code.text for name, code in codes.items() if code}
        left_out = ", ".join(name for name, code in codes.items() if code is None)
        needs_memory = is_on_cluster(sample.X) and test != MODERATED
        steps = [
            *(_GATHERING if needs_memory else []),
            *before,
            *([f"# Add your own {left_out} to the next line."] if left_out else []),
            f"selector = HypergraphSelector({_keywords(settings)})",
            f"selector.fit({_keywords(arguments, data)})",
        ]
        used = [name for name in ("numpy", "pandas") if any(f"{name}." in step for step in steps)]
        imports = [f"import {name}" for name in used]
        imports += [line for code in codes.values() if code for line in code.imports]
        imports.append("from hvs_sklearn import HypergraphSelector")
        backend, is_call, _ = test.partition("(")
        if is_call:
            imports.append(f"from hvs_sklearn.backends import {backend}")
        return "\n\n" + indent("\n".join([*imports, *steps]), "    ")

    def _kept_settings(self, split_if_wide: bool) -> dict[str, Any]:
        """Return the user's settings, but for the test and any engine that the remedy rules out."""
        kept = {name: value for name, value in self.settings.items() if name != "test"}
        # Only the full model and the split serve every test. "auto" takes others where they do.
        serving = (None, "split") if split_if_wide else (None,)
        if kept.get("screening") not in serving:
            del kept["screening"]
        if split_if_wide and self.is_wide:
            kept["screening"] = "split"
            kept.setdefault("random_state", 0)
        return kept


def _keywords(values: Mapping[str, str | None], *positional: str) -> str:
    named = [f"{name}={code}" for name, code in values.items() if code is not None]
    return ", ".join([*positional, *named])
