"""Formats 1 to 4, whose pickles name the classes of their day: those names, and their upgrades."""

import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any, Self

import numpy as np

from .._additive.basis import Factor
from .._base.diagnostic import AssumptionWarning, SeparationWarning
from .._base.setlist import SetList
from .._engines.choice import ENGINES
from .._engines.protocol import STRAIGHT_LINES
from .._engines.spike_and_slab.table import ABSENT
from .._stepup.glsup import GLSUPResult, highest_cutoff, proved_slope
from .._stepup.schedule import BOUND, EXACT, SKIPPED
from ..backends._user import as_backend
from . import UPGRADES, State, Upgrade, class_of
from .old_check import OldCheck
from .old_curves import OldTester

# The share of the level that formats 3 and 4 gave to the lines, if curves were allowed for.
_LINE_SHARE = 0.9


class _OldRecord:
    """Holds the attributes of a class that is gone, until its owner is upgraded."""


class _OldTuple(tuple[Any, ...]):
    """Holds the fields of a named tuple that is gone, until its owner is upgraded."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


# Every name that these formats use, and the kind or the class that it opens as.
_OLD_NAMES: dict[str, str | type] = {
    "_algebra.geometry:Geometry": "geometry",
    "_base.parse:GroupedSets": "grouped sets",
    "_base.setlist:SetList": "sets",
    "_base.warning:AssumptionWarning": AssumptionWarning,
    "_engines.absorbed.evidence:AbsorbedEvidence": _OldRecord,
    "_engines.absorbed.evidence:AbsorbedTests": _OldRecord,
    "_engines.pvalues.evidence:PValueEvidence": "p-value evidence",
    "_engines.pvalues.model:Part": _OldTuple,
    "_engines.pvalues.several:JointEvidence": _OldRecord,
    "_engines.pvalues.several:JointTests": _OldRecord,
    "_engines.pvalues.several:Part": _OldTuple,
    "_engines.sparse.evidence:SparseEvidence": _OldRecord,
    "_engines.sparse.evidence:SparsePosterior": "posterior summary",
    "_engines.sparse.shapes:OtherFactor": _OldRecord,
    "_engines.sparse.shapes:Profile": _OldRecord,
    "_engines.sparse.shapes:Term": _OldRecord,
    "_family:SetFamily": "sets",
    "_findings.record:Findings": "findings",
    "_findings.units:Distribution": _OldTuple,
    "_findings.units:Units": _OldTuple,
    "_geometry:Geometry": "geometry",
    "_glsup:GLSUPResult": "GLSUPResult",
    "_inputs.design:Design": "design",
    "_inputs.labels:Levels": "levels",
    "_inputs.table:Levels": "levels",
    "_nonlinear.check:Check": _OldRecord,
    "_nonlinear.extended:Recipe": _OldTuple,
    "_nonlinear.moments:Moments": _OldRecord,
    "_nonlinear.pvalues:NonlinearTests": _OldRecord,
    "_nonlinear.ranks:RankScale": "rank scale",
    "_nonlinear.terms:Factor": _OldTuple,
    "_nonlinear.terms:Term": _OldTuple,
    "_nonlinear.terms:Terms": _OldRecord,
    "_selector:HypergraphSelector": "HypergraphSelector",
    "_stepup.glsup:GLSUPResult": "GLSUPResult",
    "_stepup.schedule:Evidence": _OldRecord,
    "backends._cox.backend:CoxTest": "CoxTest",
    "backends._cox.model:CoxData": "Cox data",
    "backends._double.backend:DoubleSelection": "double selection",
    "backends._double.controls:Controls": "control selector",
    "backends._double.small_models:SmallModels": "small models",
    "backends._glm.backend:GLMTest": "GLMTest",
    "backends._glm.full:FullFit": "GLM fit",
    "backends._glm.full:ModelData": _OldTuple,
    "backends._glm.full:PseudoData": _OldTuple,
    "backends._glm.multinomial:MultinomialTest": "MultinomialTest",
    "backends._glm.separation:SeparationWarning": SeparationWarning,
    "backends._glm:GLMTest": "GLMTest",
    "backends._linear.backend:LinearTest": "LinearTest",
    "backends._linear:LinearTest": "LinearTest",
    "backends._mixed.backend:MixedTest": "MixedTest",
    "backends._mixed.generalised:GeneralisedMixedFit": "generalised mixed fit",
    "backends._mixed.linear:LinearMixedFit": "linear mixed fit",
    "backends._mixed.quadrature:QuadratureData": "quadrature data",
    "backends._mixed.varying:VaryingEffects": "varying effects",
    "backends._mixed:MixedTest": "MixedTest",
    "backends._multinomial:MultinomialTest": "MultinomialTest",
    "backends._protocol:Outcome": "outcome",
    "backends._ratio:SeparationWarning": SeparationWarning,
    "backends._refit.ratios:Optimum": "optimum",
    "backends._robust.cluster:Clusters": "clusters",
    "backends._robust.cluster:CrossedClusters": "crossed clusters",
    "backends._robust.hc3:SandwichRows": "sandwich rows",
    "backends._robust.moderated:Moderator": "moderator",
    "backends._robust.shrinkage:Excess": "moderator's excess",
    "backends._robust.shrinkage:Prior": "moderator's prior",
    "backends._statsmodels.backend:StatsmodelsTest": "StatsmodelsTest",
    "backends._statsmodels:StatsmodelsTest": "StatsmodelsTest",
    "backends._user:UserBackend": "user backend",
    "sizing._base:Size": "Size",
    "sizing._exact:AutoSizing": "AutoSizing",
    "sizing._exact:ExactSizing": "ExactSizing",
    "sizing._importance:ImportanceSizing": "ImportanceSizing",
    "sizing._isotonic:IsotonicSizing": "IsotonicSizing",
    "sizing._nested:NestedSizing": "NestedSizing",
}


def register_old_formats() -> None:
    """Let pickle find each old name, and have what it builds upgraded."""
    for old, new in _OLD_NAMES.items():
        path, name = f"hvs_sklearn.{old}".split(":")
        # A name that the package still uses is left as it is.
        vars(_module(path)).setdefault(name, class_of(new) if isinstance(new, str) else new)
    UPGRADES.update(_UPGRADES)
    # Findings can be pickled without their selector. No later format sets their state.
    class_of("findings").__setstate__ = _open_findings


def _module(path: str) -> ModuleType:
    """Return the module of this name. If it is gone, an empty one takes its place."""
    if path not in sys.modules:
        _module(path.rpartition(".")[0])
        try:
            import_module(path)
        except ModuleNotFoundError:
            sys.modules[path] = ModuleType(path)
    return sys.modules[path]


def _open_findings(findings: Any, state: State) -> None:
    # Those of format 2 lack what only their selector knows, and so are upgraded with it.
    vars(findings).update(_findings_4(state) if "screening" in state else state)


# From format 1 to format 2. A record whose fields have changed since is a namespace here.


def _selector_1(state: State) -> None:
    """Gather the scattered private attributes into one record."""
    state["cv"] = 5
    if "_tested" not in state:
        return
    state["screening_"] = state["screening"]
    sets = state.pop("_tested")
    pvalues = state.pop("_tested_pvalues")
    inputs = state.pop("_inputs")
    reasons = state.pop("_reasons")
    # The design columns of the covariates were not stored. Only a fit needs them.
    design = SimpleNamespace(
        names=state.pop("_vertex_names"),
        inputs=inputs,
        encoding=state.pop("_blocks"),
        always=np.flatnonzero(np.array(reasons) == "always included"),
        forced=np.arange(0),
        origins=None,
    )

    # Nor was it stored which p-values are bounds. In a staged fit, any above the cut-off may be.
    status = np.where(np.isnan(pvalues), SKIPPED, EXACT).astype(np.int8)
    backend = as_backend(state["test_"])
    if backend.offers(np.zeros(1)).staged and state["dependence"] != "pprds":
        highest = highest_cutoff(sets, state["slope_"])
        status[(pvalues > highest) & (sets.sizes > 1)] = BOUND
    alone = state["pvalues_"][inputs.members[inputs.offsets[:-1]]]

    result = GLSUPResult(
        rejected_sets=state.pop("_rejected"),
        rejected_pvalues=state["rejected_pvalues_"],
        cutoff=state["cutoff_"],
        slope=state["slope_"],
        n_discoveries=state["n_discoveries_"],
        n_discoveries_se=state["n_discoveries_se_"],
        sizing_exact=state["sizing_exact_"],
    )
    state["findings_"] = SimpleNamespace(
        names=state.pop("_names"),
        design=design,
        evidence=SimpleNamespace(sets=sets, pvalues=pvalues, status=status, alone=alone),
        result=result,
        support=state["support_"],
        reasons=reasons,
        test=state["test_"],
        fdr=_fitted_level(state, sets),
        floor=0.0,
    )


def _fitted_level(state: State, sets: Any) -> float:
    """Recover ``fdr`` from the slope, as the parameter may have been set anew since the fit."""
    price = proved_slope(sets, 1.0, state["dependence"]) if len(sets) else 0
    return float(price / state["slope_"] if price else state["fdr"])


def _glm_1(state: State) -> None:
    """Gather the full fit into one record."""
    state["cov_type"] = "nonrobust"
    if "_data" in state:
        state["_full"] = SimpleNamespace(
            data=state.pop("_data"),
            unit=state.pop("_unit"),
            theta=state.pop("_theta"),
            root=state.pop("_root", np.empty((0, 0))),
            pseudo_data=state.pop("_pseudo_data"),
            penalised_theta=state.pop("_penalised_theta", None),
            infimum=-np.inf,
        )


def _mixed_1(state: State) -> None:
    """Gather the fit into one record. The corrections by contrast follow from it."""
    state["family"] = "gaussian"
    if "_within" in state:
        names = ("within", "between", "between_sizes", "sizes", "counts", "span", "point")
        fields = {name: state.pop(f"_{name}") for name in names}
        state["_full"] = class_of("linear mixed fit")(**fields)
        state.update(dispersion_=1.0, _dispersion_df=np.inf)
        del state["_inflation"], state["_residual_df"]


def _linear_1(state: State) -> None:
    state["ar"] = None
    if "_estimate" in state:
        state["partial_autocorrelations_"] = np.empty(0)


# From format 2 to format 3, where plain tuples became named records. A fit that went from format 1
# to format 2 lacks some attributes that a new fit of format 2 had, so those are set if missing.


def _selector_2(state: State) -> None:
    """Give the evidence its backend and its line, and the record its engine."""
    state["nonlinear"] = False
    if "findings_" not in state:
        return
    old = SimpleNamespace(**vars(state["findings_"]))
    design = SimpleNamespace(**vars(old.design))
    if design.origins is None:
        # Format 1 did not say which input column a coefficient belongs to.
        design.origins = np.arange(0)
    evidence = SimpleNamespace(
        sets=old.evidence.sets,
        pvalues=old.evidence.pvalues,
        status=old.evidence.status,
        alone=old.evidence.alone,
        backend=as_backend(old.test),
        encoding=design.encoding,
        slope=old.result.slope,
        floor=old.floor,
    )
    guarantees = {engine.name: engine.guarantee for engine in ENGINES}
    state["guarantee_"] = " ".join([guarantees[state["screening_"]], STRAIGHT_LINES])
    findings = SimpleNamespace(
        names=old.names,
        design=design,
        evidence=evidence,
        result=old.result,
        support=old.support,
        reasons=old.reasons,
        fdr=old.fdr,
        screening=state["screening_"],
        guarantee=state["guarantee_"],
        units=None,
    )
    state["findings_"] = class_of("findings")(**_findings_4(vars(findings)))
    state["rejected_sets_"] = state["findings_"].rejected_columns


def _name_fields(holder: State, key: str, kind: str) -> None:
    """Turn a tuple, if there is one, into a named record."""
    if holder.get(key) is not None:
        holder[key] = class_of(kind)(*holder[key])


def _robust_2(state: State) -> None:
    """Upgrade the clusters or the moderator that any backend may hold."""
    robust = state.get("_robust") or state.get("_moderator")
    fields: State = {} if robust is None else robust.__dict__
    if "floor" in fields:
        fields["least_scale"] = fields.pop("floor")
    _name_fields(fields, "prior", "moderator's prior")
    _name_fields(fields, "alone", "moderator's excess")


def _glm_2(state: State) -> None:
    if "_full" in state:
        state.setdefault("_robust", None)
        _robust_2(state)


def _mixed_2(state: State) -> None:
    state["cov_type"] = "nonrobust"
    if "_full" in state:
        state.setdefault("_moderator", None)
        _robust_2(state)
        _name_fields(state["_full"].__dict__, "data", "quadrature data")


def _linear_2(state: State) -> None:
    if "_estimate" in state:
        state.setdefault("_robust", None)
        state.setdefault("_root", None)
        _robust_2(state)
        _name_fields(state, "_sandwich", "sandwich rows")


def _cox_2(state: State) -> None:
    """Keep the correction that counts only the events, however few they are."""
    if "_data" in state:
        _name_fields(state, "_data", "Cox data")
        _robust_2(state)
        state.update(_equivalent_rows=np.inf, _stand_in=None, uses_rank_scores_=False)


def _double_2(state: State) -> None:
    """Give the controls no preferences among ties, and no wide vertices."""
    if "_controls" in state:
        _name_fields(state, "_prior", "moderator's prior")
        controls = state["_controls"].__dict__
        controls.update(_preference=np.zeros(len(controls["units"])), _wide=SetList.from_sets([]))


# From formats 3 and 4 to format 5. A field that either of them could lack is given its default.


def _findings_4(state: State) -> State:
    fields = dict(state)
    fields["by_missingness"] = fields.pop("by_gaps", ())
    fields["warnings"] = fields.pop("doubts", ())
    # Without ``n_inputs``, no design column is a missing indicator.
    fields["design"] = class_of("design")(**{"n_inputs": 2**31, **vars(state["design"])})
    if state["units"] is not None:
        fields["units"] = _units_4(*state["units"])
    evidence = dict(vars(state["evidence"]))
    fields["evidence"] = _posterior_4(evidence) if "nests" in evidence else _pvalues_4(evidence)
    return fields


def _units_4(
    predictor: str, classes: Any, levels: Any, distributions: Any, dates: Any = frozenset()
) -> Any:
    return class_of("units")(
        predictor=predictor,
        classes=classes,
        levels=levels,
        percentiles={column: values for column, (values, _) in distributions.items()},
        binary=frozenset(column for column, (_, is_flag) in distributions.items() if is_flag),
        dates=dates,
    )


def _posterior_4(fields: State) -> Any:
    """Put the terms into arrays, and the profiles into dictionaries."""
    terms = fields.pop("terms")

    def pairs(name: str) -> Any:
        padded = [(ABSENT, *getattr(term, name))[-2:] for term in terms]
        return np.array(padded, dtype=int).reshape(-1, 2)

    fields["sequences"] = fields.pop("nests")
    fields["profiles"] = {
        column: {**vars(profile), "others": [other and vars(other) for other in profile.others]}
        for column, profile in fields["profiles"].items()
    }
    return class_of("posterior evidence")(
        term_columns=pairs("columns"),
        term_vertices=pairs("vertices"),
        term_probabilities=np.array([term.probability for term in terms]),
        **fields,
    )


def _pvalues_4(fields: State) -> Any:
    """Turn the backend, or what stood in its place, into a tester."""
    old = fields.pop("backend")
    curves = fields.pop("nonlinear", None)
    if not isinstance(old, _OldRecord):
        return class_of("p-value evidence")(tester=_tester_4(old, curves), **fields)
    own = dict(vars(old))
    if "parts" in own:
        testers = [_tester_4(*part) for part in own.pop("parts")]
        tester = class_of("Simes tester")(testers=testers, **own)
    else:
        for name in ("within", "pooled"):
            own[name] = own[name] and _tester_4(*own[name], withholds_slopes=False)
        tester = class_of("category tester")(**own)
    return class_of("p-value evidence")(tester=tester, **fields)


def _tester_4(backend: Any, curves: Any, *, withholds_slopes: bool = True) -> Any:
    if curves is None:
        return class_of("line tester")(backend=backend, share=1.0)
    old = curves.check
    moments = old.moments
    # Each term is its design columns and its features.
    terms = moments.terms.terms
    sizes = [len(features) for _, features in terms]
    check = OldCheck(
        geometry=curves.geometry,
        owners=SetList.from_sets(columns for columns, _ in terms),
        features=SetList.from_sizes(np.arange(sum(sizes)), sizes),
        slopes=moments.slopes,
        along=moments.along,
        left=moments.left,
        information=moments.information,
        n_rows=moments.n_rows,
        levels=old.levels,
        ridges=old.ridges,
        chosen=old.chosen,
        chosen_gains=old.chosen_gains,
    )
    chosen = [feature for index in old.chosen for feature in terms[index][1]]
    mixing, shares = curves.recipe
    return OldTester(
        backend=backend,
        share=_LINE_SHARE,
        check=check,
        term_columns=curves.term_columns,
        term_outcome=curves.term_outcome,
        term_shares=curves.term_shares,
        features=tuple(tuple(Factor(*factor) for factor in feature) for feature in chosen),
        mixing=mixing,
        shares=shares,
        scales=curves.scales,
        withholds_slopes=withholds_slopes,
    )


def _glm_4(state: State) -> None:
    """Flatten the full fit."""
    if "_full" not in state:
        return
    fields = dict(vars(state["_full"]))
    fields.pop("exact_penalty_below", None)
    fields.update(zip(("basis", "y", "weights", "offset"), fields.pop("data"), strict=True))
    fields["pseudo_y"], fields["pseudo_weights"] = fields.pop("pseudo_data", None) or (None, None)
    if fields.get("infimum") is None:
        # A fit of format 1 that a release of format 2 stored again has no cap from the plain loss.
        fields["infimum"] = -np.inf
    state["_full"] = class_of("GLM fit")(**fields)


def _double_4(state: State) -> None:
    """Drop the switches that replayed format 2."""
    if "_controls" in state:
        state.pop("_allows_for_few_rows", None)
        state.pop("_estimates_covariates", None)
        state["_models"].__dict__.pop("treats_classes_alike", None)
        state["_controls"].__dict__.pop("_ignores_order", None)


_UPGRADES: dict[int, dict[str, Upgrade]] = {
    1: {
        "HypergraphSelector": _selector_1,
        "GLMTest": _glm_1,
        "LinearTest": _linear_1,
        "MixedTest": _mixed_1,
        "MultinomialTest": _glm_1,
    },
    2: {
        "HypergraphSelector": _selector_2,
        "CoxTest": _cox_2,
        "GLMTest": _glm_2,
        "LinearTest": _linear_2,
        "MixedTest": _mixed_2,
        "MultinomialTest": _glm_2,
        "double selection": _double_2,
    },
    4: {"GLMTest": _glm_4, "MultinomialTest": _glm_4, "double selection": _double_4},
}
