"""Everything about older pickles: the names that they use, and the state that they hold.

Every stage may import this module, so it reaches their classes by name and only when needed.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

FORMAT = 4

State = dict[str, Any]

# Where an older format had a class, and where it is now.
_MOVED = {
    "_family:SetFamily": "_base.setlist:SetList",
    "_geometry:Geometry": "_algebra.geometry:Geometry",
    "_glsup:GLSUPResult": "_stepup.glsup:GLSUPResult",
    "_stepup.schedule:Evidence": "_engines.pvalues.evidence:PValueEvidence",
    "_engines.pvalues.several:Part": "_engines.pvalues.model:ModelTester",
    "backends._glm:GLMTest": "backends:GLMTest",
    "backends._linear:LinearTest": "backends:LinearTest",
    "backends._mixed:MixedTest": "backends:MixedTest",
    "backends._multinomial:MultinomialTest": "backends:MultinomialTest",
    "backends._ratio:SeparationWarning": "backends:SeparationWarning",
    "backends._statsmodels:StatsmodelsTest": "backends:StatsmodelsTest",
}


def _find(name: str) -> Any:
    return resolve_name(f"{__package__}.{name}")


def register_old_names() -> None:
    """Let pickle find each moved class under the name that it once had."""
    for old, new in _MOVED.items():
        path, name = f"{__package__}.{old}".split(":")
        try:
            module = import_module(path)
        except ModuleNotFoundError:
            module = sys.modules[path] = ModuleType(path)
        setattr(module, name, _find(new))


class Upgradable:
    """Stamps an estimator's pickled state with its format, and upgrades older state."""

    def __getstate__(self) -> State:
        return {**super().__getstate__(), "_format": FORMAT}  # type: ignore[dict-item]

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        number = state.pop("_format", 1)
        if number > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {number}, and this release "
                f"reads up to format {FORMAT}. Upgrade hvs-sklearn."
            )
        for older in range(number, FORMAT):
            for name, upgrade in _UPGRADES[older].items():
                if isinstance(self, _find(name)):
                    upgrade(state)
        super().__setstate__(state)  # type: ignore[misc]


# From format 1 to format 2. A record whose class has changed since is a plain namespace here.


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
    design = _find("_inputs.design:Design")(
        names=state.pop("_vertex_names"),
        inputs=inputs,
        encoding=state.pop("_blocks"),
        always=np.flatnonzero(np.array(reasons) == "always included"),
        forced=np.arange(0),
        origins=None,
    )

    # Nor was it stored which p-values are bounds. In a staged fit, any above the cut-off may be.
    schedule = _find("_stepup.schedule:")
    status = np.where(np.isnan(pvalues), schedule.SKIPPED, schedule.EXACT).astype(np.int8)
    backend = _find("backends._user:as_backend")(state["test_"])
    if backend.offers(np.zeros(1)).staged and state["dependence"] != "pprds":
        highest = _find("_stepup.bounds:highest_cutoff")(sets, state["slope_"])
        status[(pvalues > highest) & (sets.sizes > 1)] = schedule.BOUND
    alone = state["pvalues_"][inputs.members[inputs.offsets[:-1]]]

    result = _find("_stepup.glsup:GLSUPResult")(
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
    price = _find("_stepup.slopes:proved_slope")(sets, 1.0, state["dependence"]) if len(sets) else 0
    return float(price / state["slope_"] if price else state["fdr"])


def _glm_1(state: State) -> None:
    """Gather the full fit into one record."""
    state["cov_type"] = "nonrobust"
    if "_data" in state:
        state["_full"] = _find("backends._glm.full:FullFit")(
            data=state.pop("_data"),
            unit=state.pop("_unit"),
            theta=state.pop("_theta"),
            root=state.pop("_root", np.empty((0, 0))),
            pseudo_data=state.pop("_pseudo_data"),
            penalised_theta=state.pop("_penalised_theta", None),
            infimum=None,
        )


def _mixed_1(state: State) -> None:
    """Gather the fit into one record. The corrections by contrast follow from it."""
    state["family"] = "gaussian"
    if "_within" in state:
        names = ("within", "between", "between_sizes", "sizes", "counts", "span", "point")
        fields = {name: state.pop(f"_{name}") for name in names}
        state["_full"] = _find("backends._mixed.linear:LinearMixedFit")(**fields)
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
    design = old.design
    if design.origins is None:
        # Format 1 did not say which input column a coefficient belongs to.
        design = replace(design, origins=np.arange(0))
    evidence = _find("_engines.pvalues.evidence:PValueEvidence")(
        sets=old.evidence.sets,
        pvalues=old.evidence.pvalues,
        status=old.evidence.status,
        alone=old.evidence.alone,
        backend=_find("backends._user:as_backend")(old.test),
        encoding=design.encoding,
        slope=old.result.slope,
        floor=old.floor,
    )
    guarantees = {engine.name: engine.guarantee for engine in _find("_engines.choice:ENGINES")}
    state["guarantee_"] = " ".join(
        [guarantees[state["screening_"]], _find("_engines.protocol:STRAIGHT_LINES")]
    )
    state["findings_"] = _find("_findings.record:Findings")(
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
    state["rejected_sets_"] = state["findings_"].rejected_columns


def _name_fields(holder: State, key: str, record: str) -> None:
    """Turn a tuple, if there is one, into a named record."""
    if holder.get(key) is not None:
        holder[key] = _find(record)(*holder[key])


def _robust_2(state: State) -> None:
    """Upgrade the clusters or the moderator that any backend may hold."""
    robust = state.get("_robust") or state.get("_moderator")
    fields: State = {} if robust is None else robust.__dict__
    if "floor" in fields:
        fields["least_scale"] = fields.pop("floor")
    _name_fields(fields, "prior", "backends._robust.shrinkage:Prior")
    _name_fields(fields, "alone", "backends._robust.shrinkage:Excess")


def _glm_2(state: State) -> None:
    if "_full" not in state:
        return
    state.setdefault("_robust", None)
    fields = state["_full"].__dict__
    fields.setdefault("exact_penalty_below", 1.0)
    _name_fields(fields, "data", "backends._glm.full:ModelData")
    _name_fields(fields, "pseudo_data", "backends._glm.full:PseudoData")
    if fields["infimum"] is None:
        # Format 1 had no cap from the plain loss, and used the exact penalty more sparingly.
        fields.update(infimum=-np.inf, exact_penalty_below=0.25)


def _mixed_2(state: State) -> None:
    state["cov_type"] = "nonrobust"
    if "_full" in state:
        state.setdefault("_moderator", None)
        _name_fields(state["_full"].__dict__, "data", "backends._mixed.quadrature:QuadratureData")


def _linear_2(state: State) -> None:
    if "_estimate" in state:
        state.setdefault("_robust", None)
        state.setdefault("_root", None)
        _name_fields(state, "_sandwich", "backends._robust.hc3:SandwichRows")


def _cox_2(state: State) -> None:
    """Keep the correction that counts only the events, however few they are."""
    if "_data" in state:
        _name_fields(state, "_data", "backends._cox.model:CoxData")
        state.update(_equivalent_rows=np.inf, _stand_in=None, uses_rank_scores_=False)


def _double_2(state: State) -> None:
    """Turn off what format 2 lacked, so that tests made later agree with the stored ones."""
    if "_controls" not in state:
        return
    _name_fields(state, "_prior", "backends._robust.shrinkage:Prior")
    state.update(_allows_for_few_rows=False, _estimates_covariates=False)
    state["_models"].treats_classes_alike = False
    controls = state["_controls"].__dict__
    controls.update(
        _ignores_order=False,
        _preference=np.zeros(len(controls["units"])),
        _wide=_find("_base.setlist:SetList").from_sets([]),
    )


# For each older format, what turns each class's state into that of the next format.
_UPGRADES: dict[int, dict[str, Callable[[State], None]]] = {
    1: {
        "_selector:HypergraphSelector": _selector_1,
        "backends._glm.base:RatioTest": _glm_1,
        "backends:LinearTest": _linear_1,
        "backends:MixedTest": _mixed_1,
    },
    2: {
        "_selector:HypergraphSelector": _selector_2,
        "backends._base:BaseTest": _robust_2,
        "backends._double.backend:DoubleSelection": _double_2,
        "backends._glm.base:RatioTest": _glm_2,
        "backends:CoxTest": _cox_2,
        "backends:LinearTest": _linear_2,
        "backends:MixedTest": _mixed_2,
    },
    # Format 4 added classes, moved one, and gave `Design` a field that has a default.
    3: {},
}
