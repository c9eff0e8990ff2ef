"""Everything about older pickles: the names that they use, and the state that they hold.

Every stage may import this module, so it reaches their classes by name and only when needed.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

import numpy as np

FORMAT = 2

State = dict[str, Any]

# Where format 1 had a class, and where it is now.
_MOVED = {
    "_family:SetFamily": "_base.setlist:SetList",
    "_geometry:Geometry": "_algebra.geometry:Geometry",
    "_glsup:GLSUPResult": "_stepup.glsup:GLSUPResult",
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
        for name, upgrade in _FROM_FORMAT_1.items() if number == 1 else ():
            if isinstance(self, _find(name)):
                upgrade(state)
        super().__setstate__(state)  # type: ignore[misc]


def _selector(state: State) -> None:
    """Gather the scattered private attributes into one record."""
    state["cv"] = 5
    if "_tested" not in state:
        return
    state["screening_"] = state["screening"]
    sets, pvalues = state.pop("_tested"), state.pop("_tested_pvalues")
    inputs, reasons = state.pop("_inputs"), state.pop("_reasons")
    encoding, slope = state.pop("_blocks"), state["slope_"]
    always = np.flatnonzero(np.array(reasons) == "always included")
    # The design columns of the covariates were not stored. Only a fit needs them.
    design = _find("_inputs.design:Design")(
        state.pop("_vertex_names"), inputs, encoding, always, np.arange(0)
    )

    # Nor was it stored which p-values are bounds. In a staged fit, any above the cut-off may be.
    schedule = _find("_stepup.schedule:")
    status = np.where(np.isnan(pvalues), schedule.SKIPPED, schedule.EXACT).astype(np.int8)
    backend = _find("backends._user:as_backend")(state["test_"])
    if backend.offers(np.zeros(1)).staged and state["dependence"] != "pprds":
        highest = _find("_stepup.bounds:highest_cutoff")(sets, slope)
        status[(pvalues > highest) & (sets.sizes > 1)] = schedule.BOUND
    alone = state["pvalues_"][inputs.members[inputs.offsets[:-1]]]

    scalars = ("cutoff_", "slope_", "n_discoveries_", "n_discoveries_se_", "sizing_exact_")
    result = _find("_stepup.glsup:GLSUPResult")(
        state.pop("_rejected"), state["rejected_pvalues_"], *(state[name] for name in scalars)
    )
    evidence = schedule.Evidence(sets, pvalues, status, alone)
    state["findings_"] = _find("_findings.record:Findings")(
        state.pop("_names"),
        design,
        evidence,
        result,
        state["support_"],
        reasons,
        state["test_"],
        _fitted_level(state, sets),
    )
    state["rejected_sets_"] = state["findings_"].rejected_columns


def _fitted_level(state: State, sets: Any) -> float:
    """Recover ``fdr`` from the slope, as the parameter may have been set anew since the fit."""
    price = _find("_stepup.slopes:proved_slope")(sets, 1.0, state["dependence"]) if len(sets) else 0
    return float(price / state["slope_"] if price else state["fdr"])


def _glm(state: State) -> None:
    """Gather the full fit into one record."""
    state["cov_type"] = "nonrobust"
    if "_data" in state:
        state["_full"] = _find("backends._glm.full:FullFit")(
            state.pop("_data"),
            state.pop("_unit"),
            state.pop("_theta"),
            state.pop("_root", np.empty((0, 0))),
            state.pop("_pseudo_data"),
            state.pop("_penalised_theta", None),
        )


def _mixed(state: State) -> None:
    """Gather the fit into one record. The corrections by contrast follow from it."""
    state["family"] = "gaussian"
    if "_within" in state:
        names = ("_within", "_between", "_between_sizes", "_sizes", "_counts", "_span", "_point")
        state["_full"] = _find("backends._mixed.linear:LinearMixedFit")(*map(state.pop, names))
        state.update(dispersion_=1.0, _dispersion_df=np.inf)
        del state["_inflation"], state["_residual_df"]


def _linear(state: State) -> None:
    state["ar"] = None
    if "_estimate" in state:
        state["partial_autocorrelations_"] = np.empty(0)


_FROM_FORMAT_1: dict[str, Callable[[State], None]] = {
    "_selector:HypergraphSelector": _selector,
    "backends._glm.base:RatioTest": _glm,
    "backends:LinearTest": _linear,
    "backends:MixedTest": _mixed,
}
