"""What a warning says, as a record that any stage can build.

To emit one, name its cause, give the facts that its message quotes, and say which fit would mend
it, if there is one::

    Diagnostic(Cause.POSTERIOR_OVERFLOWS)
    Diagnostic(
        Cause.UNEQUAL_VARIANCES,
        {"n_lost": 2, "n_found": 5},
        Refit(BackendRecipe("LinearTest", {"cov_type": "moderated"})),
    )

Then hand it on:

- A fitted backend returns it, or None, from ``diagnose(sample, found, cutoff)``.
  `_diagnostics.checks.diagnose` asks for it, and adds the user's own settings to the remedy.
- An engine returns a list of them. The selector gives each to `wording.warn_of`, and the findings
  keep each one's `wording.headline`.
- A stage that has no way to return one calls `wording.warn_of` itself.

Tell two apart by ``cause``, never by their text. A new cause needs a member here, which lists its
facts, its words in `wording`, and an entry in docs/reference/warnings.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

# A finding is lost to a remedy that puts it at this many times the cut-off. The margin keeps a
# finding at the border from raising a warning. It is a rule of thumb.
CLEARLY_LOST = 2


class AssumptionWarning(UserWarning):
    """The data visibly contradict what the guarantee assumes. The message names a remedy.

    Examples
    --------
    >>> import warnings
    >>> from hvs_sklearn import AssumptionWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AssumptionWarning)
    """


class SeparationWarning(UserWarning):
    """The columns predict many responses perfectly, so a penalised test was used.

    Examples
    --------
    >>> import warnings
    >>> from hvs_sklearn.backends import SeparationWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SeparationWarning)
    """


class Cause(Enum):
    """What is wrong. The comment above a cause lists the facts that its message needs."""

    GROUPS_IGNORED = auto()
    GROUPS_TOO_DEPENDENT = auto()
    REPEATED_ROWS = auto()
    # classes_in_runs, a bool. If there is no remedy, also n_effective.
    SERIAL_DEPENDENCE = auto()
    # lag, n_rows, n_columns. The remedy has `Step.MERGE_COLUMNS`.
    NO_ROOM_FOR_LAGS = auto()

    FRACTIONAL_WEIGHTS = auto()
    WEIGHTS_LIKE_TRIALS = auto()
    BALANCING_WEIGHTS = auto()
    # total, n_rows
    IMPLAUSIBLE_FREQUENCIES = auto()
    COUNTS_WITH_EXPOSURE = auto()

    # n_lost, n_found
    UNEQUAL_VARIANCES = auto()
    # dispersion
    OVERDISPERSION = auto()
    # n_events, n_columns
    FEW_EVENTS = auto()
    # n_lost and n_found, if they are known
    NONLINEAR_EFFECTS = auto()
    # finding, a name; columns, the one or two names in the term; and n_responses
    PROXY_FOR_A_CURVE = auto()
    # failure, which is why
    ADDITIVE_FIT_FAILED = auto()
    # columns, which is their names as one string
    INFORMATIVE_MISSING_VALUES = auto()
    # column, which is its name
    CONSTANT_WITHIN_LEVELS = auto()

    # n_active, n_rows
    POSTERIOR_NOT_SPARSE = auto()
    POSTERIOR_OVERFLOWS = auto()
    # n_draws
    CHAINS_DISAGREE = auto()
    # n_columns, n_rows_needed
    UNCONTROLLED_CATEGORY = auto()
    # dropped and finding, which are names, and double_serves, a bool
    SCREENED_OUT_PROXY = auto()
    # column, which is its name, and n_columns
    SCREENED_OUT_CATEGORY = auto()

    # The causes below leave the guarantee as it is, so none is an `AssumptionWarning`.
    # n_failed, n_tests, and failure, which is None or why the full model failed
    FAILED_FITS = auto()
    # share
    SEPARATION = auto()
    # minutes, and faster, which is what to use instead
    SLOW_FIT = auto()
    # n_values, and has_groups, a bool
    CLASS_CODES = auto()
    # size
    SIZE_IS_A_BOUND = auto()
    COLUMN_VECTOR = auto()
    # n_values, first
    INTEGERS_AS_TEXT = auto()
    # column, which is its name, and instead, which is how to pass classes
    CLASS_CODES_AMONG_RESPONSES = auto()
    CENSORED_TIMES_AS_RESPONSES = auto()
    # claims, which says what gives y away, and is_one, which tells if that is a single column
    LEAK = auto()
    # n_rows, first
    EMPTY_ROWS = auto()
    # columns, which is their names as one string
    ROW_COUNTER = auto()
    # minimum, n_kept
    MINIMUM_NOT_REACHED = auto()
    # fdr, keeps_predictors, a bool, and reasons, a list of the diagnostics that explain it
    NOTHING_SELECTED = auto()

    # These are its reasons.
    NOTHING_TO_TEST = auto()
    # n_failed, and is_automatic and double_serves, which are bools
    TESTS_FAILED = auto()
    BACKEND_GAVE_UP = auto()
    # columns, which is their names as one string
    IDENTIFIERS_LEFT_OUT = auto()
    # n_levels, and instead, which is how to do with one grouping
    FEW_CLUSTERS = auto()
    # n_groups
    VARYING_EFFECTS = auto()
    # n_draws
    FEW_DRAWS = auto()
    # level
    WEAK_SIGNAL = auto()
    # level, size, n_columns
    TOO_FEW_ROWS = auto()
    # level, and takes_terms and wants_terms, which are bools
    NO_SIGNAL = auto()
    # narrowest, the size of the smallest finding, or None. With findings, it stands alone.
    SPIKE_AND_SLAB_HELPS = auto()


class Step(Enum):
    """A change to the arguments of ``fit``. Any values that it needs are among the facts."""

    GROUP_COPIES = auto()
    # starts, the first row of each stretch but the first
    GROUP_STRETCHES = auto()
    GROUP_EACH_ROW = auto()
    DROP_WEIGHTS = auto()
    WEIGHTS_AS_SHARES = auto()
    # autocorrelation
    PREWHITEN = auto()
    # n_merged, the number of columns to leave
    MERGE_COLUMNS = auto()


@dataclass(frozen=True)
class BackendRecipe:
    """The name of a class in `hvs_sklearn.backends`, and the arguments to make it with."""

    name: str
    arguments: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class UserCall:
    """What a remedy must know of the fit that it replaces."""

    # The selector's parameters that are not at their defaults.
    settings: Mapping[str, Any] = field(default_factory=dict)
    # Which of groups, sample_weight and offset were given.
    arguments: tuple[str, ...] = ()
    # Whether the rows are too few for a model of all the columns to find much.
    is_wide: bool = False
    is_sparse: bool = False
    is_on_cluster: bool = False


@dataclass(frozen=True)
class Refit:
    """A remedy: fit again with this ``test``, after these ``steps``.

    ``split_if_wide`` is False if the split does not serve that test, or is not needed for it.
    """

    test: str | BackendRecipe = "auto"
    steps: tuple[Step, ...] = ()
    split_if_wide: bool = True
    call: UserCall = field(default_factory=UserCall)


@dataclass(frozen=True)
class Diagnostic:
    """The cause of a warning, the facts for its message, and the fit that would mend it."""

    cause: Cause
    facts: Mapping[str, Any] = field(default_factory=dict)
    remedy: Refit | None = None
