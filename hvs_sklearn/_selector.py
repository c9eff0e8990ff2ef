"""The scikit-learn estimator, which wires the stages together."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._base.checks import as_generator, check_fdr, check_integer, check_option, is_integer
from ._base.code import changed_parameters
from ._base.typing import Mask, Seed
from ._base.wording import warn_of
from ._base.work import Work
from ._covers.cover import COVERS
from ._covers.folds import check_folds
from ._engines.choice import SCREENINGS, check_width, choose_engine
from ._findings.advice import advise
from ._findings.record import Findings, record_findings
from ._findings.reports import as_html, by_feature, by_set, to_graph
from ._inputs.containers import (
    IF_IT_FITS,
    as_objects,
    computed,
    for_numpy,
    is_frame,
    is_lazy,
    kept_frame,
    kept_lazily,
    outline,
    stays_a_frame,
    with_uniform_names,
)
from ._problem import Given, Settings, read_problem
from ._stepup.glsup import DEPENDENCES
from ._stored import Upgradable
from .sizing._base import Sizing
from .sizing._exact import resolve_sizing

if TYPE_CHECKING:
    import networkx as nx


class HypergraphSelector(Upgradable, SelectorMixin, BaseEstimator):
    """Select features with false discovery rate control, even if they are correlated.

    It tests sets of columns as well as single ones. A rejected set says that at
    least one of its columns matters, given all the others. Enough columns are
    kept to represent every rejected set.

    The guarantee, that the generalised false discovery rate (gFDR) is at most
    ``fdr``, is about the rejected *sets*. A column picked from a set is a
    representative, not a discovery. The default assumes positive dependence
    (PRDS) among the tests, which is not proved for them;
    ``dependence="arbitrary"`` assumes nothing about dependence. Both need valid
    p-values.

    Parameters
    ----------
    fdr : float, default=0.05
        The level at which the gFDR is held.
    test : str or backend, default="auto"
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"multinomial"``,
        ``"mixed"``, ``"cox"``, or an object with ``fit(X, y)`` and ``pvalues(sets)``.
        ``"auto"`` is binomial for two distinct values, multinomial for other
        labels, Cox for a structured y, and otherwise the moderated linear test.
        It allows for ``groups`` and for sampling weights if it gets them.
    sets : str, int, list or callable, default="auto"
        The sets to test. ``"auto"`` is every column, and the sets whose columns
        can stand in for each other in X. ``"singletons"`` is Benjamini-Hochberg,
        ``"pairs"`` adds all pairs, and k gives all sets of up to k columns.
        ``"tree"`` is every node of a clustering (SHRED). A list holds sets of
        indices or names, and a callable makes such a list from X. The limit is
        15,000,000 sets.
    dependence : {"prds", "arbitrary", "pprds"}, default="prds"
        What is assumed of the p-values' dependence. ``"pprds"`` is SHREDDER, and
        needs nested sets.
    sizing : {"auto", "exact", "sampled"} or Sizing, default="auto"
        How the discoveries are counted; see `hvs_sklearn.sizing`.
    cover : {"greedy", "predictive", "cv"}, default="greedy"
        ``"greedy"`` keeps few columns that meet every rejected set.
        ``"predictive"`` then adds members of those sets while BIC improves.
        ``"cv"`` meets every rejected set too, and keeps whichever other columns
        cross-validation shows to help, through curves and interactions too if
        ``nonlinear`` is on. Use it for prediction.
    feature_groups : array-like or mapping, default=None
        Columns that are tested and kept as one: a label per column, or a mapping
        from label to column names or indices.
    always_include : list of str or int, default=None
        Columns that are in every model, never tested and always kept.
    min_features_to_select : int, default=0
        Fill up to this many columns by their gain in fit. No guarantee covers them.
    screening : {"auto", None, "sparse", "double", "split"}, default="auto"
        None tests each set given all the other columns, and needs more rows than
        columns. ``"sparse"`` finds sets from a posterior over which columns matter;
        its guarantee is Bayesian, and assumes that few do. ``"auto"`` is None where
        the rows and the class counts suffice, and otherwise ``"sparse"``, or
        ``"double"`` if ``sets`` or ``dependence`` is named. ``"double"`` tests each
        set given a few controls, which is approximate. ``"split"`` narrows the
        columns on half of the rows and tests on the rest, and assumes that it kept
        every true column.
    n_jobs : int, default=None
        Workers for refits and chains, through joblib. It does not change the result.
    verbose : int, default=0
        1 shows progress.
    random_state : int, RandomState or Generator, default=None
        Seed for the screening split, for sampled sizing and for the chains of
        ``"sparse"``, which take a fixed seed if it is None. Nothing else is random.
    cv : int, splitter or iterable, default=5
        The folds of ``cover="cv"``, as in scikit-learn. A number gives shuffled
        folds that do not depend on the order of the rows, stratified for classes
        and with ``groups`` whole.
    nonlinear : "auto" or bool, default="auto"
        True allows for curves and interactions: a rejected set then says that one
        of its columns matters in some smooth form, alone or with another. False
        takes every effect for a straight line. ``"auto"`` is True under
        ``test="auto"``. Under a named test it keeps to straight lines, and warns if
        findings rest on one that the data contradict.

    Attributes
    ----------
    rejected_sets_ : list of tuple of int
        The minimal rejected sets as input column indices, strongest first.
    rejected_pvalues_ : ndarray
        Their p-values.
    pvalues_ : ndarray of shape (n_features,)
        Each column, or its group, tested alone. NaN where it was not. Under
        ``"sparse"`` it is min(1, 1 / Bayes factor).
    support_ : ndarray of shape (n_features,)
        Which columns are kept.
    tested_sets_ : sequence of tuple of int
        All the tested sets.
    slope_ : float
        The paper's α. NaN under ``"sparse"``, which has no step-up.
    cutoff_ : float
        Sets with a p-value up to this are rejected. Under ``"sparse"`` it is only
        the largest p-value of a rejected set.
    n_discoveries_ : float
        What the rejected sets are worth together: the paper's σ.
    n_discoveries_se_ : float
        Its Monte Carlo standard error; 0 if it was counted.
    sizing_exact_ : bool
        Whether it was counted rather than estimated.
    test_ : backend
        The fitted backend. Any curves and products are its last columns. Under
        ``"sparse"`` it is a record of the sampling, and for several responses a list.
    screening_ : {None, "sparse", "double", "split"}
        The screening that was used. None is the full model.
    guarantee_ : str
        What this fit promises and assumes, and the cause of any `AssumptionWarning`.
    findings_ : Findings
        The record that the summaries and plots read. Its layout is internal.
    n_features_in_ : int
        Number of input columns.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string names.

    References
    ----------
    Organ, Kenney and Gu, "Hypergraph Variable Selection with False Discovery Rate
    Control", arXiv 2606.20514.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from hvs_sklearn import HypergraphSelector
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> HypergraphSelector().fit(X, y).get_feature_names_out().tolist()
    ['sex', 'bmi', 'bp', 's3', 's5']
    """

    # As with GroupKFold, routed groups arrive without being asked for.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        fdr: float = 0.05,
        *,
        test: Any = "auto",
        sets: Any = "auto",
        dependence: str = "prds",
        sizing: str | Sizing = "auto",
        cover: str = "greedy",
        feature_groups: Any = None,
        always_include: Any = None,
        min_features_to_select: int = 0,
        screening: str | None = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
        cv: Any = 5,
        nonlinear: bool | str = "auto",
    ) -> None:
        self.fdr = fdr
        self.test = test
        self.sets = sets
        self.dependence = dependence
        self.sizing = sizing
        self.cover = cover
        self.feature_groups = feature_groups
        self.always_include = always_include
        self.min_features_to_select = min_features_to_select
        self.screening = screening
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.cv = cv
        self.nonlinear = nonlinear

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Test the sets and choose the columns.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The columns, which may have missing values. In a data frame, they may be
            categories, strings, dates or durations. A Dask array or frame of numbers
            is read block by block.
        y : array-like of shape (n_samples,) or (n_samples, n_responses)
            The response, or several of numbers or 0/1 labels. Censored times are a
            structured array of the event and the time. Under ``test="binomial"``, two
            columns are successes and failures.
        groups : array-like of shape (n_samples,) or (n_samples, 2), default=None
            Each row's group, in one grouping or in two that are crossed or nested. Rows of
            one group may be dependent. A named test that ignores groups warns if they matter.
        sample_weight : array-like of shape (n_samples,), default=None
            Whole numbers are frequencies: 2 means that the row occurred twice. Under
            ``test="auto"``, others are sampling or balancing weights of any scale.
        offset : array-like of shape (n_samples,), default=None
            A known term of the linear predictor, such as the log of an exposure.

        Returns
        -------
        self
            The fitted selector.
        """
        settings = self._settings(is_lazy(X))
        given = Given(X, *map(computed, (y, groups, sample_weight, offset)))
        with settings.work.stages(3) as begin:
            begin("Reading")
            check_width(X, settings)
            problem = read_problem(given, settings)
            engine = choose_engine(problem)
            cover = COVERS[settings.cover](problem, given)

            begin("Testing")
            weighing = engine.weigh(problem)

            begin("Selecting")
            result = engine.select(problem, weighing)
            kept = cover.choose_columns(weighing, result)
            diagnostics = engine.diagnose(problem, weighing, result)

        # Nothing is stored until here, so a fit that fails leaves the last one whole.
        validate_data(self, with_uniform_names(outline(X)), skip_check_array=True)
        self._categorical = bool(problem.encoder.not_numbers)
        self._store(record_findings(problem, engine, weighing, result, kept, diagnostics))
        for diagnostic in diagnostics:
            warn_of(diagnostic)
        # Whatever a diagnostic found may have upset the fit too, and its remedy comes first.
        if not (cover.keeps_predictors or diagnostics):
            engine.warn_of_fit(weighing)
        for advice in advise(self.findings_, problem, cover.keeps_predictors, engine):
            warn_of(advice)
        return self

    def transform(self, X: Any) -> Any:
        """Reduce X to the kept columns, unchanged.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.

        Returns
        -------
        array, sparse matrix or data frame
            The kept columns, with any missing values. A data frame stays one if `fit`
            saw categories or times, or if `set_output` asks for it. A Dask table stays lazy.
        """
        check_is_fitted(self)
        X = with_uniform_names(X)
        own = getattr(self, "_sklearn_output_config", {})
        output = own.get("transform", get_config()["transform_output"])
        if is_lazy(X):
            validate_data(self, with_uniform_names(outline(X)), reset=False, skip_check_array=True)
            return kept_lazily(X, self.support_, output)
        if not stays_a_frame(X, self.support_, self._categorical, output):
            return super().transform(for_numpy(X))
        validate_data(self, X, reset=False, skip_check_array=True)
        return kept_frame(X, self.support_, output)

    def inverse_transform(self, X: Any) -> Any:
        """Put the kept columns back in their places, with zeros between.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_kept)
            The output of `transform`.

        Returns
        -------
        array or sparse matrix
            As many columns as `fit` saw. It holds objects if any were categorical.
        """
        check_is_fitted(self)
        if is_lazy(X):
            raise ValueError(f"inverse_transform would gather a Dask table. {IF_IT_FITS}")
        if not (self._categorical and is_frame(X) and X.shape[1] == self.support_.sum()):
            # scikit-learn would refuse the missing values that `transform` passed on.
            with config_context(assume_finite=True):
                return super().inverse_transform(for_numpy(X))
        restored = np.zeros((len(X), len(self.support_)), dtype=object)
        restored[:, self.support_] = as_objects(X)
        return restored

    def summary(self, by: str = "set") -> pd.DataFrame:
        """Tabulate what was found.

        Parameters
        ----------
        by : {"set", "feature"}, default="set"
            ``"set"`` gives a row per minimal rejected set, strongest first: its
            ``features``, ``set_size``, ``pvalue``, the features ``kept``, and a
            ``component`` number that overlapping sets share. ``"feature"`` gives
            a row per input column: the ``feature``, its own ``pvalue``, the
            ``set_pvalue`` of its strongest rejected set, whether it was ``kept``,
            the ``reason``, and its ``stand_ins``, which are the columns that share
            a rejected set with it. Both have a ``qvalue``: the smallest ``fdr`` at
            which the set, or the column alone, is rejected, exact up to 0.5.
            ``"feature"`` has ``coef`` and ``std_err``, in the column's own units and
            not adjusted for selection: its straight line, without its own curve or
            interactions. Both then have the ``effect`` that the evidence is for,
            ``"linear"``, ``"curve"``, ``"interaction"`` or ``"gaps"``, and the columns
            that it ``interacts_with``. The ``effect`` of a column in no rejected set
            is missing. The last column is the ``probability``, under ``"sparse"``, that
            the set holds a true column or that the column is one; otherwise it is NaN.
            The first call may run the tests that the fit skipped.

        Returns
        -------
        DataFrame
            The table.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from hvs_sklearn import HypergraphSelector
        >>> selector = HypergraphSelector().fit(*load_diabetes(return_X_y=True, as_frame=True))
        >>> selector.summary(by="feature").set_index("feature").reason["bmi"]
        'found alone'
        """
        check_is_fitted(self)
        check_option("by", by, ("set", "feature"))
        return (by_set if by == "set" else by_feature)(self.findings_)

    def to_networkx(self) -> "nx.Graph":
        """Return the rejected hypergraph as a graph.

        Returns
        -------
        networkx.Graph
            A node of ``kind="feature"``, by name, for each column or group in a
            rejected set. A pair is an edge. A larger set is a node of
            ``kind="set"`` joined to its members. All attributes suit GraphML.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from hvs_sklearn import HypergraphSelector
        >>> selector = HypergraphSelector().fit(*load_diabetes(return_X_y=True, as_frame=True))
        >>> selector.to_networkx().nodes["bmi"]["kept"]
        True
        """
        check_is_fitted(self)
        return to_graph(self.findings_)

    @property
    def _repr_html_(self) -> Callable[[], str]:
        # With display="text", scikit-learn's property raises AttributeError, as notebooks expect.
        diagram = super()._repr_html_
        return lambda: diagram() + self._findings_as_html()

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**kwargs)
        if "text/html" in bundle:
            bundle["text/html"] += self._findings_as_html()
        return bundle

    def _findings_as_html(self) -> str:
        return as_html(self.findings_) if hasattr(self, "findings_") else ""

    def _settings(self, is_on_cluster: bool = False) -> Settings:
        check_fdr(self.fdr)
        check_option("dependence", self.dependence, DEPENDENCES)
        check_option("cover", self.cover, COVERS)
        check_folds(self.cv)
        if not isinstance(self.nonlinear, bool | np.bool_):
            check_option("nonlinear", self.nonlinear, ("auto",), "True or False")
        check_option("screening", self.screening, SCREENINGS)
        check_integer("min_features_to_select", self.min_features_to_select, 0)
        if not isinstance(self.verbose, bool):
            check_integer("verbose", self.verbose, 0)
        if self.n_jobs is not None and not (is_integer(self.n_jobs) and self.n_jobs):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}.")
        return Settings(
            fdr=self.fdr,
            test=self.test,
            sets=self.sets,
            dependence=self.dependence,
            sizing=resolve_sizing(self.sizing),
            cover=self.cover,
            feature_groups=self.feature_groups,
            always_include=self.always_include,
            min_features_to_select=self.min_features_to_select,
            screening=self.screening,
            cv=self.cv,
            nonlinear=self.nonlinear if isinstance(self.nonlinear, str) else bool(self.nonlinear),
            rng=as_generator(self.random_state),
            # The passes over a Dask table are parallel already.
            work=Work(self.n_jobs, self.verbose, local=is_on_cluster),
            changed=changed_parameters(self, HypergraphSelector),
            seeded=self.random_state is not None,
        )

    def _store(self, findings: Findings) -> None:
        result = findings.result
        self.findings_ = findings
        self.test_ = findings.evidence.test
        self.screening_ = findings.screening
        self.guarantee_ = findings.guarantee
        self.support_ = findings.support
        self.pvalues_ = findings.column_pvalues
        self.tested_sets_ = findings.evidence.sets.expand(findings.design.inputs)
        self.rejected_sets_ = findings.rejected_columns
        self.rejected_pvalues_ = result.rejected_pvalues
        self.slope_ = result.slope
        self.cutoff_ = result.cutoff
        self.n_discoveries_ = result.n_discoveries
        self.n_discoveries_se_ = result.n_discoveries_se
        self.sizing_exact_ = result.sizing_exact

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        return self.support_.copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
