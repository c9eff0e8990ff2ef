"""The findings as tables."""

from collections import defaultdict

import numpy as np
import pandas as pd

from .effects import partners_of
from .record import Findings


def by_set(findings: Findings) -> pd.DataFrame:
    """Return a row per minimal rejected set."""
    names = findings.names
    sets = findings.rejected_columns
    kept = [tuple(names[i] for i in columns if findings.support[i]) for columns in sets]
    partners = [_named(names, partners_of(roles.values())) for roles in findings.roles_by_set]
    return pd.DataFrame(
        {
            "features": pd.Series([_named(names, each) for each in sets], dtype=object),
            "set_size": np.array([len(columns) for columns in sets], dtype=int),
            "pvalue": findings.result.rejected_pvalues,
            "kept": pd.Series(kept, dtype=object),
            "component": np.array(findings.component_numbers, dtype=int),
            "qvalue": findings.qvalues.of_sets,
            "effect": pd.Series([effect.kind for effect in findings.effects], dtype=object),
            "interacts_with": pd.Series(partners, dtype=object),
            "probability": findings.probabilities.of_sets,
        }
    )


def by_feature(findings: Findings) -> pd.DataFrame:
    """Return a row per input column."""
    names = findings.names
    result = findings.result
    owners = findings.owners
    partners: dict[int, set[int]] = defaultdict(set)
    strongest = np.full(len(names), np.nan)
    for columns, pvalue in zip(findings.rejected_columns, result.rejected_pvalues, strict=True):
        for column in columns:
            partners[column].update(columns)
            strongest[column] = np.fmin(strongest[column], pvalue)
    stand_ins = [
        tuple(names[other] for other in sorted(partners[column]) if owners[other] != owner)
        for column, owner in enumerate(owners)
    ]
    roles = [findings.roles.get(column) for column in range(len(names))]
    interacts_with = [_named(names, role.partners) if role else () for role in roles]
    return pd.DataFrame(
        {
            "feature": names,
            "pvalue": findings.column_pvalues,
            "set_pvalue": strongest,
            "kept": findings.support,
            "reason": findings.reasons,
            "stand_ins": pd.Series(stand_ins, dtype=object),
            "qvalue": findings.by_column(findings.qvalues.of_vertices),
            "coef": findings.estimates.coefficients,
            "std_err": findings.estimates.errors,
            "effect": pd.Series([role.kind if role else np.nan for role in roles], dtype=object),
            "interacts_with": pd.Series(interacts_with, dtype=object),
            "probability": findings.by_column(findings.probabilities.of_vertices),
        }
    )


def _named(names: list[str], columns: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(names[column] for column in columns)
