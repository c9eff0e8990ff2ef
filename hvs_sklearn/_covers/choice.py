"""From the ``cover`` argument to the input columns that are kept, and why."""

import numpy as np

from .._base.typing import Edge, Floats, Ints
from .._inputs.design import Design
from .cover import ALWAYS, UNPROVEN, Cover
from .measure import FitMeasure

COVERS = ("greedy", "predictive", "cv")


def choose_columns(
    name: str,
    rejected: list[Edge],
    pvalues: Floats,
    measure: FitMeasure,
    designs: tuple[Design, Design],
    helpful: Ints,
    minimum: int,
) -> dict[int, str]:
    """Map each kept input column to its reason.

    ``designs`` are the vertices that vary, to which ``helpful`` refers, and those that were tested.
    """
    varying, tested = designs
    extra = varying.inputs.take(helpful).members
    owners = tested.inputs.owners(varying.inputs.members.max(initial=-1) + 1)[extra]
    cover = Cover(rejected, tested, measure, pvalues, np.unique(owners[owners >= 0]).tolist())
    if name == "predictive":
        cover.add_for_prediction()
    reasons = dict.fromkeys(tested.always.tolist(), ALWAYS)
    reasons |= dict.fromkeys(extra[owners < 0].tolist(), UNPROVEN)
    cover.fill(minimum - len(reasons))
    return reasons | {c: reason for v, reason in cover.reasons.items() for c in tested.inputs[v]}
