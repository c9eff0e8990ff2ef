"""What to say when a fit keeps too few columns."""

import math

import numpy as np

from .._inputs.response import encode_labels, read_survival
from .._inputs.sample import Sample
from .._stepup.levels import EXACT_UP_TO
from ..backends._protocol import Offers
from .record import Findings

# With fewer rows per column than this, or fewer rows in all, silence says little.
_ROWS_PER_COLUMN, _FEW_ROWS = 5, 50


def shortfall(
    findings: Findings, sample: Sample, offers: Offers, minimum: int, cover: str
) -> str | None:
    """Give the likely cause of an empty or short selection, and a step that would help."""
    n_kept = findings.support.sum()
    if n_kept < minimum:
        return (
            f"min_features_to_select={minimum} cannot be reached: X has only {n_kept} columns that "
            f"are neither constant nor screened out, and all are kept. Lower it to {n_kept}."
        )
    if n_kept:
        return None
    start = f"No features were selected at fdr={findings.fdr}."
    if len(findings.evidence.sets) == 0:
        return f"{start} No column could be tested, as all are constant or dependent. Check X."
    unproven = (
        "" if cover == "cv" else 'cover="cv" keeps columns that predict, with no guarantee, and '
    )
    return (
        f"{start} {_cause(findings, sample, offers)} The next step of a Pipeline would get no "
        f"columns: {unproven}min_features_to_select=1 keeps the best one."
    )


def _cause(findings: Findings, sample: Sample, offers: Offers) -> str:
    level, n_columns = findings.first_level, int(np.sum(~sample.summary[2]))
    if level <= EXACT_UP_TO:
        digits = 1 - math.floor(math.log10(max(level, 1e-300)))
        level = math.ceil(level * 10**digits * (1 + 1e-6)) / 10**digits
        return (
            f"The first finding appears at fdr={level:g}, where pure noise would give one in up to "
            f"{level:.0%} of tables."
        )
    count, unit = _scarcest(sample, offers)
    if count < max(_ROWS_PER_COLUMN * n_columns, _FEW_ROWS):
        return (
            f"Nothing appears even at fdr={EXACT_UP_TO}, but {count:g} {unit} may be too few for "
            f"{n_columns} columns. Add more, or drop columns without looking at y."
        )
    return (
        f"There is no sign of any signal, even at fdr={EXACT_UP_TO}. Check that the rows of X and "
        "y match, and add columns for any curves or interactions that you expect."
    )


def _scarcest(sample: Sample, offers: Offers) -> tuple[float, str]:
    """Count what limits the test's power."""
    weights, codes = sample.frequencies, sample.group_codes
    if offers.groups == "clusters" and codes is not None:
        return codes.max() + 1.0, "groups"
    if offers.response == "survival" and not offers.foreign:
        return float(weights @ read_survival(sample.y)[0]), "events"
    if offers.response == "classes":
        counts = np.bincount(encode_labels(sample.y)[0], weights)
        return float(counts.sum() - counts.max()), "rows outside the commonest class"
    return float(weights.sum()), "rows"
