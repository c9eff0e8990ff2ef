"""What a fit is asked to do: its checked settings and data, as every later stage reads them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._base.checks import Complaints
from ._base.typing import Mask
from ._base.work import Work
from ._candidates.sets import Request, read_request
from ._inputs.containers import check_same_order, is_frame
from ._inputs.design import Columns, Design, build_design
from ._inputs.encoding import EncodedTable, Encoder, read_table
from ._inputs.sample import Sample, read_sample
from ._missing.imputation import impute
from .backends._choice import choose_backend, is_automatic
from .backends._protocol import Backend, Offers
from .sizing._base import Sizing


@dataclass(frozen=True)
class Settings:
    """The selector's parameters, checked. Some are already turned into ``rng`` and ``work``."""

    fdr: float
    test: Any
    sets: Any
    dependence: str
    sizing: Sizing
    cover: str
    feature_groups: Any
    always_include: Any
    min_features_to_select: int
    screening: str | None
    cv: Any
    nonlinear: bool | str
    rng: np.random.Generator
    work: Work
    # The parameters that are not at their defaults, as the user gave them.
    changed: dict[str, Any]
    # Whether ``rng`` comes from the user's ``random_state``.
    seeded: bool = False

    @property
    def wants_terms(self) -> bool:
        """Whether curves and products are to be allowed for, where the engine can."""
        return is_automatic(self.test) if self.nonlinear == "auto" else bool(self.nonlinear)

    @property
    def nested(self) -> bool:
        """Whether a set's p-value is raised to those of the sets that hold it, as in SHREDDER."""
        return self.dependence == "pprds"


class Given(NamedTuple):
    """The arguments of ``fit``, as the user passed them."""

    X: Any
    y: Any
    groups: Any
    sample_weight: Any
    offset: Any


@dataclass(frozen=True)
class Problem:
    """The data of a fit, the vertices to choose among, and the model to test them in."""

    settings: Settings
    # The name of each input column.
    names: list[str]
    encoder: Encoder
    # Marks the rows of X that were dropped for having no value at all, if any were.
    empty_rows: Mask | None
    sample: Sample
    # The vertices that are not constant.
    design: Design
    request: Request
    # Not yet fitted.
    backend: Backend
    offers: Offers
    # Whether y is only one column, or one component, of the user's.
    is_one_of_several: bool = False

    @property
    def origin_names(self) -> list[str]:
        """A name for each of the design's origins: the input columns, then their missingness."""
        return [*self.names, *(f"the missingness of {name}" for name in self.names)]

    @property
    def has_rows_for_all_columns(self) -> bool:
        """Whether a model of all the columns leaves any residual, by its rows or their weights."""
        n_rows = max(self.sample.frequencies.sum(), len(self.sample.y))
        return bool(n_rows >= self.sample.n_varying + 2)


def read_problem(given: Given, settings: Settings) -> Problem:
    """Check the data against each other and against the settings."""
    X, y, groups, sample_weight, offset = given
    check_same_order(X, y=y, groups=groups, sample_weight=sample_weight, offset=offset)
    table, sample = _read_data(given, settings)
    columns = Columns(X, table.encoder.n_inputs)
    design = build_design(columns, table.encoder, settings.feature_groups, settings.always_include)
    request = read_request(settings.sets, X, columns, design.always)
    backend, sample = choose_backend(settings.test, impute(sample, design))
    # Of several responses, the first speaks for the model.
    first = sample.y[:, 0] if sample.response.n_responses > 1 else sample.y
    offers = backend.offers(first)._replace(response=sample.kind)
    if settings.wants_terms and not offers.takes_terms:
        raise ValueError(
            f"nonlinear=True cannot serve {type(backend.public).__name__}, whose likelihood it "
            'does not know. Use a built-in test, such as test="auto". Or leave nonlinear out, '
            "add the curves as columns, and tie each to its column with feature_groups."
        )
    return Problem(
        settings=settings,
        names=columns.names,
        encoder=table.encoder,
        empty_rows=table.empty_rows,
        sample=sample,
        design=design.varying(sample.summary.constant),
        request=request,
        backend=backend,
        offers=offers,
    )


def _read_data(given: Given, settings: Settings) -> tuple[EncodedTable, Sample]:
    """Read the table and the other arguments, or raise one error for all that is wrong."""
    X, y, groups, sample_weight, offset = given
    complaints = Complaints()
    table = None
    with complaints.noted():
        covariates = []
        if is_frame(X):
            columns = Columns(X, X.shape[1])
            covariates = columns.find_all(settings.always_include, "always_include").tolist()
        table = read_table(
            X, sample_weight, is_automatic(settings.test), covariates, _may_absorb(given, settings)
        )
    if table is None:
        if (is_frame(X) or (isinstance(X, np.ndarray) and X.ndim == 2)) and len(X):
            # The weights are checked with the table. The rest need only its length.
            with complaints.noted():
                read_sample(np.empty((len(X), 0)), y, groups, None, offset)
        complaints.raise_any()
    assert table is not None
    found = (table.missing, table.empty_rows, table.absorbed_levels)
    sample = read_sample(table.matrix, y, groups, sample_weight, offset, *found)
    return table, sample


def _may_absorb(given: Given, settings: Settings) -> bool:
    """Tell whether the fit asks for nothing that a large category would need indicators for."""
    y = given.y
    # What is wrong with y is said later, with the other arguments.
    first = y[0] if isinstance(y, list | tuple) and y else None
    shape = (len(y), len(first)) if isinstance(first, list | tuple) else getattr(y, "shape", ())
    has_one_response = shape[1:] in ((), (1,)) and not isinstance(first, np.ndarray)
    is_tree = isinstance(settings.sets, str) and settings.sets == "tree"
    is_plain = is_automatic(settings.test) and settings.screening in ("auto", None)
    return (
        has_one_response and is_plain and given.groups is None and not (settings.nested or is_tree)
    )
