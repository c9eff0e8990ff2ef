"""The words of every warning. The code of its remedy comes from `code`."""

import inspect
import warnings
from pathlib import Path
from textwrap import indent
from typing import Any, NamedTuple

from sklearn.exceptions import ConvergenceWarning, DataConversionWarning

from .code import remedy_code
from .diagnostic import AssumptionWarning, Cause, Diagnostic, SeparationWarning, Step

_PACKAGE = str(Path(__file__).parents[1])


class _Words(NamedTuple):
    """Templates for the facts: one sentence that says what is wrong, and then what to do."""

    headline: str
    advice: str
    category: type[Warning] = AssumptionWarning


_WORDS = {
    Cause.GROUPS_IGNORED: _Words(
        "Rows of the same group are dependent, but this test ignores groups, so its p-values are "
        "too small.",
        "Use a test that allows for them:",
    ),
    Cause.GROUPS_TOO_DEPENDENT: _Words(
        "Rows of the same group are more dependent than this model allows, as when slopes differ "
        "by group, so its p-values are too small.",
        "Use a test that allows for that:",
    ),
    Cause.REPEATED_ROWS: _Words(
        "Rows are repeated more than chance can explain, as after oversampling or a join, so the "
        "p-values are too small.",
        "Fit the selector on the rows as they were before that step, or make the copies of each "
        "row a group:",
    ),
    Cause.SERIAL_DEPENDENCE: _Words(
        "Neighbouring rows are dependent, as in a time series, so the p-values are too small.",
        "If the table is sorted by something that you know, such as a site, pass that as groups.",
    ),
    Cause.NO_ROOM_FOR_LAGS: _Words(
        "The columns depend on their past up to lag {lag}, but {n_rows} rows leave no room to "
        "estimate that beside {n_columns} columns, so no valid test is left.",
        "Add rows, or drop or merge columns without looking at y. For numeric columns:",
    ),
    Cause.FRACTIONAL_WEIGHTS: _Words(
        "sample_weight is not whole numbers, but this test reads it as frequencies, so its "
        "p-values are wrong.",
        "For sampling or balancing weights, use a test with robust errors:",
    ),
    Cause.WEIGHTS_LIKE_TRIALS: _Words(
        "y looks like proportions, and sample_weight like their numbers of trials.",
        "This test takes each trial for a copy of its row, so its p-values are too small. A "
        "binomial test reads the weights as trials:",
    ),
    Cause.BALANCING_WEIGHTS: _Words(
        "sample_weight depends only on the class, as balancing weights do.",
        "Whole numbers are read as frequencies, so the p-values are too small. Leave the weights "
        "out of the selector, whose tests need no balancing:",
    ),
    Cause.IMPLAUSIBLE_FREQUENCIES: _Words(
        "sample_weight is whole numbers, which are read as frequencies: {total:.10g} rows, of "
        "which only {n_rows} differ.",
        "If they are sampling weights, the p-values are far too small. Pass them as shares:",
    ),
    Cause.COUNTS_WITH_EXPOSURE: _Words(
        "y looks like counts, and offset like the logarithm of their exposure.",
        "But the default test subtracts the offset from y itself, so columns can be found for the "
        'exposure. Use test="poisson".',
    ),
    Cause.UNEQUAL_VARIANCES: _Words(
        "The residuals have unequal variances or heavy tails, and {n_lost} of the {n_found} "
        "findings rest on the F test's assumption that they have not.",
        "Use moderated variances, as the default test does:",
    ),
    Cause.OVERDISPERSION: _Words(
        "The counts vary {dispersion:.2g} times as much as a Poisson likelihood allows, so its "
        "p-values are too small.",
        'Use test="poisson", which corrects for that.',
    ),
    Cause.FEW_EVENTS: _Words(
        "{n_events:g} events are too few for uncorrected tests of {n_columns} columns, and some "
        "findings rest on them.",
        "Leave the correction on:",
    ),
    Cause.NONLINEAR_EFFECTS: _Words(
        "Some effects are not straight lines, as this test assumes.",
        "A finding may only stand in for another column's curve or interaction. Pass "
        "nonlinear=True to HypergraphSelector, which allows for that.",
    ),
    Cause.PROXY_FOR_A_CURVE: _Words(
        "The finding that holds {finding!r} may only stand in for {term}, as this fit chose its "
        "columns by straight lines.",
        "{remedy}",
    ),
    Cause.ADDITIVE_FIT_FAILED: _Words(
        "The model with curves and interactions could not be fitted, as {failure}, so the tests "
        "take every effect for a straight line.",
        "A finding may only stand in for another column's curve. Add columns for the curves that "
        "you expect, and pass nonlinear=False to silence this.",
    ),
    Cause.INFORMATIVE_MISSING_VALUES: _Words(
        "Column(s) {columns} have strong effects and many missing values or rare levels, and too "
        "few rows are without those to test on.",
        "So other columns may be found for what they say about the missing values. Add rows, or "
        "fit on just those in which these columns are known: on so few rows, the selector turns "
        "to its method for wide tables.",
    ),
    Cause.CONSTANT_WITHIN_LEVELS: _Words(
        "y hardly varies within the levels of column {column!r}, so that column gives it away and "
        "hides what the others contribute.",
        "If its levels are the units that y describes, take it out of X and pass it as groups.",
    ),
    Cause.POSTERIOR_NOT_SPARSE: _Words(
        "About {n_active:.0f} columns seem to matter, which is too many for {n_rows:.0f} rows to "
        "tell apart.",
        "Spike-and-slab regression assumes that few do, so a finding may only stand in for "
        "several true columns. Add rows, or tie related columns together with feature_groups. "
        'screening="double" gives fewer and wider sets, which are less often false.',
    ),
    Cause.POSTERIOR_OVERFLOWS: _Words(
        "More columns matter than spike-and-slab regression can hold of so large a table, so a "
        "finding may only stand in for some that it left out.",
        "Drop the rarest columns, as a vectoriser's max_features does, until there are ten rows "
        "for each. The full model then tests them all.",
    ),
    Cause.CHAINS_DISAGREE: _Words(
        "The chains of spike-and-slab regression still disagree after {n_draws:,} draws: "
        "different columns explain y about equally well, and the probabilities are unreliable.",
        'Tie near-copies together with feature_groups, or use screening="double", which draws '
        "nothing.",
    ),
    Cause.UNCONTROLLED_CATEGORY: _Words(
        "A category or feature group of {n_columns} design columns matters, but the rows are too "
        "few to control for it, so the other findings may only stand in for it.",
        "No valid test of them is left. Add rows, to about {n_rows_needed}. Or describe it by "
        "fewer columns, such as merged levels or leading principal components, if those hold its "
        "effect.",
    ),
    Cause.SCREENED_OUT_PROXY: _Words(
        "Screening dropped {dropped!r}, which could stand in for the finding that holds "
        "{finding!r}.",
        "So findings may be proxies of dropped columns.",
    ),
    Cause.SCREENED_OUT_CATEGORY: _Words(
        "Screening found signal in {column!r} but dropped it, as its {n_columns} columns are too "
        "many for the testing rows.",
        "If it matters, the guarantee fails. Merge its rare levels, or split the group.",
    ),
    Cause.FAILED_FITS: _Words(
        "{n_failed} of {n_tests} fits failed or did not converge{because}.",
        "Their p-values are set to 1, so they yield no discovery. Check that the model suits the "
        "response.",
        ConvergenceWarning,
    ),
    Cause.SEPARATION: _Words(
        "Separation: the columns predict {share:.0%} of the rows perfectly, so the tests of "
        "straight lines use Firth's penalty.",
        "Check that no column gives the answer away. The findings may be few and large, so for "
        'prediction use cover="cv".',
        SeparationWarning,
    ),
    Cause.SLOW_FIT: _Words(
        "This fit may take about {wait}.",
        "verbose=1 shows its progress. For a faster one, use {faster}.",
        UserWarning,
    ),
    Cause.CLASS_CODES: _Words(
        "y holds {n_values} distinct integers that look like codes of unordered classes, but it is "
        "treated as a quantity.",
        'If they are classes, use test="multinomial", or pass pandas.Categorical(y). If they are a '
        'quantity, use test={test} to silence this, or test="poisson" for counts.',
        UserWarning,
    ),
    Cause.SIZE_IS_A_BOUND: _Words(
        "σ is a lower bound, at least {size:.4g}: some sets overlap too densely for the samples "
        "drawn.",
        "That can lose findings, but adds none. For a closer value, raise n_samples in the sizing "
        "object, as in sizing=AutoSizing(n_samples=20_000).",
        UserWarning,
    ),
    Cause.COLUMN_VECTOR: _Words(
        "A column-vector y was passed when a 1d array was expected.",
        "It is read as one response; pass y.ravel() to silence this.",
        DataConversionWarning,
    ),
    Cause.INTEGERS_AS_TEXT: _Words(
        "y holds {n_values} integers stored as text, such as {first!r}, and they are treated as "
        "classes.",
        'Convert y with pandas.to_numeric if they are a quantity, or use test="multinomial" to '
        "silence this.",
        UserWarning,
    ),
    Cause.CLASS_CODES_AMONG_RESPONSES: _Words(
        "Column {column!r} of y looks like codes of unordered classes, but it is treated as a "
        "quantity.",
        "{instead}",
        UserWarning,
    ),
    Cause.CENSORED_TIMES_AS_RESPONSES: _Words(
        "y is read as two responses, a label and a quantity.",
        'If it is an event and its censored time, use test="cox". If not, silence this by passing '
        "y as a data frame whose names do not speak of times or events.",
        UserWarning,
    ),
    Cause.LEAK: _Words(
        "Possible leak: {claims}.",
        "A leak gives the answer away, and hides what the other columns contribute. Unless "
        "{it_is} known before y is, drop {it} from X and fit again.",
        UserWarning,
    ),
    Cause.EMPTY_ROWS: _Words(
        "X has {n_rows:,} wholly empty row(s), first row {first}, and they were left out.",
        "To silence this, drop them from X and y beforehand.",
        UserWarning,
    ),
    Cause.ROW_COUNTER: _Words(
        "Column(s) {columns} only seem to count the rows, and were found.",
        "So y depends on the order of the table, as when it is sorted by y or by time, and new "
        "rows will not follow that. Unless the count is a time that you mean to use, drop it or "
        "make it the index, and fit again.",
        UserWarning,
    ),
    Cause.MINIMUM_NOT_REACHED: _Words(
        "min_features_to_select={minimum} cannot be reached: X has only {n_kept} columns that are "
        "neither constant nor screened out, and all are kept.",
        "Lower it to {n_kept}.",
        UserWarning,
    ),
    Cause.NOTHING_SELECTED: _Words(
        "No features were selected at fdr={fdr}.", "{because}", UserWarning
    ),
    Cause.NOTHING_TO_TEST: _Words(
        "No column could be tested, as all are constant, dependent, empty or identifiers.",
        "Check X.",
    ),
    Cause.TESTS_FAILED: _Words(
        "The fit failed in {n_failed} of the tests, so this says nothing about whether the columns "
        "matter.",
        "{remedy}",
    ),
    Cause.BACKEND_GAVE_UP: _Words(
        "Your backend gave every column a p-value of 1, which is how it reports a failed fit.",
        'Check it on these data, or use test="auto".',
    ),
    Cause.IDENTIFIERS_LEFT_OUT: _Words(
        "Column(s) {columns} were left out as identifiers or free text.",
        "If they matter, turn the text into columns, or merge rare labels.",
    ),
    Cause.FEW_CLUSTERS: _Words(
        "One grouping has only {n_levels} levels, which leaves the tests little power.",
        "If those only shift y, {instead}.",
    ),
    Cause.VARYING_EFFECTS: _Words(
        "The columns' effects differ by group, and {n_groups} groups are too few to show that "
        "their averages over all such groups are not zero.",
        "Add groups, or fit each group by itself to learn what matters there.",
    ),
    Cause.FEW_DRAWS: _Words(
        "{n_draws:,} draws cannot show so low a level.", 'screening="double" has no such limit.'
    ),
    Cause.WEAK_SIGNAL: _Words(
        "The first finding appears at fdr={level:g}.",
        "It is only a lead, as a level that is chosen after looking has no guarantee.",
    ),
    Cause.TOO_FEW_ROWS: _Words(
        "Nothing appears even at fdr={level}, but {size.amount:g} {size.unit} may be too few for "
        "{n_columns} columns.",
        "Add more, or drop columns without looking at y.",
    ),
    Cause.NO_SIGNAL: _Words(
        "There is no sign of any signal, even at fdr={level}.",
        "Check that the rows of X and y match.",
    ),
    Cause.SPIKE_AND_SLAB_HELPS: _Words(
        "{found}Tested given all the others, correlated columns hide each other.",
        'If few columns matter, screening="sparse" is likely to single some out. Its guarantee is '
        "Bayesian.",
        UserWarning,
    ),
}


def warn_of(diagnostic: Diagnostic) -> None:
    """Give the user the warning, in the category of its cause, at their own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message(diagnostic), _WORDS[diagnostic.cause].category, stacklevel=level)


def headline(diagnostic: Diagnostic) -> str:
    """Return the one sentence that says what is wrong."""
    return _WORDS[diagnostic.cause].headline.format_map(_with_phrases(diagnostic))


def message(diagnostic: Diagnostic) -> str:
    """Say what is wrong and what to do. The code of any remedy follows, as an indented block."""
    advice = _WORDS[diagnostic.cause].advice.format_map(_with_phrases(diagnostic))
    text = " ".join([headline(diagnostic), advice, *_particular_advice(diagnostic)])
    if diagnostic.remedy is None:
        return text
    return f"{text}\n\n{indent(remedy_code(diagnostic.remedy, diagnostic.facts), '    ')}"


def _with_phrases(diagnostic: Diagnostic) -> dict[str, Any]:
    """Return the facts, with any phrase of the templates that depends on them."""
    facts = dict(diagnostic.facts)
    match diagnostic.cause:
        case Cause.FAILED_FITS:
            failure = facts["failure"]
            facts["because"] = f", because the full model did ({failure})" if failure else ""
        case Cause.SLOW_FIT:
            facts["wait"] = f"{facts['minutes']} minutes" if facts["minutes"] > 1 else "a minute"
        case Cause.LEAK:
            facts["it_is"] = "it is" if facts["is_one"] else "they are"
            facts["it"] = "it" if facts["is_one"] else "them"
        case Cause.PROXY_FOR_A_CURVE:
            facts |= _phrases_of_term(facts["columns"], facts["n_responses"])
        case Cause.NOTHING_SELECTED:
            facts["because"] = " ".join(map(message, facts["reasons"]))
        case Cause.TESTS_FAILED if not facts["is_automatic"]:
            facts["remedy"] = 'Check that the model suits y, or use test="auto".'
        case Cause.TESTS_FAILED if facts["double_serves"]:
            facts["remedy"] = 'Use screening="double", which fits small models.'
        case Cause.TESTS_FAILED:
            facts["remedy"] = "Take logarithms of very skewed columns, and merge rare levels."
        case Cause.SPIKE_AND_SLAB_HELPS:
            size = facts["narrowest"]
            facts["found"] = f"Every finding is a set of {size} or more columns. " if size else ""
        case Cause.CLASS_CODES:
            facts["test"] = '"mixed"' if facts["has_groups"] else 'LinearTest(cov_type="moderated")'
    return facts


def _phrases_of_term(columns: list[str], n_responses: int) -> dict[str, str]:
    """Name the curve or the product of these columns, and say how to allow for it."""
    if len(columns) == 1:
        term = f"a curve of {columns[0]!r}"
        remedy = (
            f"replace {columns[0]!r} by the splines that sklearn.preprocessing.SplineTransformer "
            "makes of it, and tie them together with feature_groups. Those of a covariate go in "
            "always_include."
        )
    else:
        term = "the product of {!r} and {!r}".format(*columns)
        remedy = "add that product to X as a column."
    opening = "To allow for that, "
    if n_responses > 1:
        opening = "Fit each response by itself, for which the default settings keep curves. Or "
    return {"term": term, "remedy": opening + remedy}


def _particular_advice(diagnostic: Diagnostic) -> list[str]:
    """Return the sentences that only some cases of a cause call for."""
    facts = diagnostic.facts
    match diagnostic.cause:
        case Cause.NONLINEAR_EFFECTS if facts:
            return [f"{facts['n_lost']} of the {facts['n_found']} findings would then be lost."]
        case Cause.NO_SIGNAL if not facts["takes_terms"]:
            return ["Add columns for any curves or interactions that you expect."]
        case Cause.NO_SIGNAL if not facts["wants_terms"]:
            return ["If you expect curves or interactions, pass nonlinear=True."]
        case Cause.NOTHING_SELECTED if facts["reasons"][0].cause is not Cause.NOTHING_TO_TEST:
            unproven = 'cover="cv" keeps columns that predict, with no guarantee, and '
            return [
                "The next step of a Pipeline would get no columns: "
                f"{'' if facts['keeps_predictors'] else unproven}"
                "min_features_to_select=1 keeps the best one."
            ]
        case Cause.SCREENED_OUT_PROXY if facts["double_serves"]:
            return ['Use screening="double", which tests each set given such columns.']
        case Cause.SCREENED_OUT_PROXY:
            return [
                "Replace the columns that resemble each other by their mean, as "
                "sklearn.cluster.FeatureAgglomeration does."
            ]
        case Cause.SERIAL_DEPENDENCE if facts["classes_in_runs"]:
            return [
                "The classes come in long runs: if the rows were collected independently, and "
                "only sorted afterwards, shuffle them.",
                _advice_for_series(diagnostic),
            ]
        case Cause.SERIAL_DEPENDENCE:
            return [_advice_for_series(diagnostic)]
    return []


def _advice_for_series(diagnostic: Diagnostic) -> str:
    remedy = diagnostic.remedy
    if remedy is None:
        return (
            "Otherwise no valid test is left: y and the columns move so slowly that the effective "
            f"sample size is about {diagnostic.facts['n_effective']:g}. Add other series, and pass "
            "them as groups. Or ask what explains the changes from row to row, in a table of such "
            "changes."
        )
    if Step.PREWHITEN in remedy.steps:
        action = "prewhiten them by an AR(1) filter"
    elif Step.GROUP_STRETCHES in remedy.steps:
        action = "allow any dependence within stretches of rows that are alike"
    elif not isinstance(remedy.test, str) and remedy.test.arguments.get("cov_type") == "cluster":
        action = "allow any dependence within each group"
    else:
        action = "allow for autoregressive errors"
    return f"Otherwise keep the order of the rows, and {action}:"
