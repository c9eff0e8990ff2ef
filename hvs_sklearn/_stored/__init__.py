"""How fits are pickled, so that every later release can open them.

A pickle names one thing of this package: `restore`. It holds each of the package's objects as a
plain record of a format, a kind and some named fields. `KINDS` has today's class for each kind, so
a class can move or be renamed at the cost of one line here.

Formats 1 to 4 named the classes themselves. All that serves only them is in the ``old_`` modules.
Every stage may import this module, so it reaches their classes by name.
"""

import copyreg
from collections.abc import Callable
from functools import cache, cached_property, partial
from pkgutil import resolve_name
from typing import Any

FORMAT = 5

State = dict[str, Any]
Upgrade = Callable[[State], None]

# Pickles hold the names on the left, so those never change.
KINDS = {
    "HypergraphSelector": "_selector:HypergraphSelector",
    "GLSUPResult": "_stepup.glsup:GLSUPResult",
    "CoxTest": "backends:CoxTest",
    "GLMTest": "backends:GLMTest",
    "LinearTest": "backends:LinearTest",
    "MixedTest": "backends:MixedTest",
    "MultinomialTest": "backends:MultinomialTest",
    "StatsmodelsTest": "backends:StatsmodelsTest",
    "AutoSizing": "sizing:AutoSizing",
    "ExactSizing": "sizing:ExactSizing",
    "ImportanceSizing": "sizing:ImportanceSizing",
    "IsotonicSizing": "sizing:IsotonicSizing",
    "NestedSizing": "sizing:NestedSizing",
    "Size": "sizing:Size",
    # What a selector found.
    "findings": "_findings.record:Findings",
    "units": "_findings.units:PlotUnits",
    "design": "_inputs.design:Design",
    "levels": "_inputs.labels:Levels",
    "sets": "_base.setlist:SetList",
    "grouped sets": "_base.hypergraph:GroupedSets",
    # The engines' evidence.
    "p-value evidence": "_engines.pvalues.evidence:PValueEvidence",
    "line tester": "_engines.pvalues.model:ModelTester",
    "additive tester": "_engines.pvalues.model:AdditiveTester",
    "Simes tester": "_engines.pvalues.several:SimesTester",
    "category tester": "_engines.pvalues.fixed_effects:CategoryTester",
    "posterior evidence": "_engines.spike_and_slab.evidence:PosteriorEvidence",
    "posterior summary": "_engines.spike_and_slab.evidence:SparsePosterior",
    # The additive model.
    "additive model": "_additive.model:AdditiveModel",
    "basis": "_additive.basis:Basis",
    "block": "_additive.basis:Block",
    "factor": "_additive.basis:Factor",
    "additive moments": "_additive.working:Moments",
    "block prior": "_additive.variances:BlockPrior",
    "noise": "_additive.variances:Noise",
    "bends": "_additive.fitting:Bends",
    "column scales": "_additive.shapes:ColumnScales",
    "rank scale": "_additive.ranks:RankScale",
    # The backends' fits.
    "geometry": "_algebra.geometry:Geometry",
    "user backend": "backends._user:UserBackend",
    "GLM fit": "backends._glm.full:FullFit",
    "Cox data": "backends._cox:CoxData",
    "optimum": "backends._refit.restricted:Optimum",
    "linear mixed fit": "backends._mixed.linear:LinearMixedFit",
    "generalised mixed fit": "backends._mixed.generalised:GeneralisedMixedFit",
    "quadrature data": "backends._mixed.quadrature:QuadratureData",
    "varying effects": "backends._mixed.varying:VaryingEffects",
    "layered contrasts": "backends._mixed.varying:LayeredContrasts",
    "clusters": "backends._robust.cluster:Clusters",
    "crossed clusters": "backends._robust.cluster:CrossedClusters",
    "sandwich rows": "backends._robust.hc3:SandwichRows",
    "moderator": "backends._robust.moderated:Moderator",
    "moderator's excess": "backends._robust.moderated:Excess",
    "moderator's prior": "backends._robust.moderated:Prior",
    "double selection": "backends._double.backend:DoubleSelection",
    "control selector": "backends._double.controls:ControlSelector",
    "small models": "backends._double.scores:SmallModels",
    # Fits with curves that were first stored in format 3 or 4.
    "old tester": "_stored.old_curves:OldTester",
    "old check": "_stored.old_check:OldCheck",
    "outcome": "backends._protocol:Outcome",
}

# For each older format, what turns a kind's fields into those of the next format, in place.
# `old_formats` enters the upgrades of formats 1 to 4.
UPGRADES: dict[int, dict[str, Upgrade]] = {}


@cache
def class_of(kind: str) -> Any:
    """Return today's class for a kind."""
    return resolve_name(f"hvs_sklearn.{KINDS[kind]}")


def register_kinds() -> None:
    """Have pickle store the objects of each kind as records. Subclasses are not affected."""
    for kind in KINDS:
        copyreg.pickle(class_of(kind), partial(_as_record, kind))


def _as_record(kind: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, Upgradable):
        # An estimator's state follows it, as a user's object in that state may refer back to it.
        return restore, (FORMAT, kind, {}), value.__getstate__()
    items = iter(value) if isinstance(value, list) else None
    return restore, (FORMAT, kind, _fields(value)), None, items


def _fields(value: Any) -> State:
    """Return an object's attributes, without those that it can work out again."""
    if isinstance(value, tuple):
        return dict(zip(type(value).__match_args__, value, strict=True))  # type: ignore[attr-defined]
    return {
        name: field
        for name, field in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }


def restore(number: int, kind: str, fields: State) -> Any:
    """Return the object of a record in the format of this number. Pickles name this function."""
    _check_format(number)
    cls = class_of(kind)
    if not issubclass(cls, Upgradable):
        _upgrade(cls, fields, number)
    if issubclass(cls, tuple):
        return cls(**fields)
    value = cls.__new__(cls)
    vars(value).update(fields)
    return value


class Upgradable:
    """Stamps an estimator's state with its format, which serves users' subclasses too."""

    def __getstate__(self) -> State:
        return {**super().__getstate__(), "_format": FORMAT}  # type: ignore[dict-item]

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        number = state.pop("_format", 1)
        _check_format(number)
        _upgrade(type(self), state, number)
        super().__setstate__(state)  # type: ignore[misc]


def _check_format(number: int) -> None:
    if number > FORMAT:
        raise ValueError(
            f"This pickle was stored in format {number}, and this release reads up to format "
            f"{FORMAT}. Upgrade hvs-sklearn."
        )


def _upgrade(cls: type, fields: State, number: int) -> None:
    for older in range(number, FORMAT):
        for kind, upgrade in UPGRADES.get(older, {}).items():
            if issubclass(cls, class_of(kind)):
                upgrade(fields)
