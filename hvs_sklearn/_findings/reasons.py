"""Why each input column was kept or not, such as that others contain it."""

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.restrictions import degrees_of_freedom, restrictions
from .._base.batches import batches_within
from .._base.numerics import ROUNDING
from .._base.typing import Ints, Mask
from .._engines.protocol import Weighing
from .._inputs.design import Design, categories
from .._inputs.sample import Sample
from .._problem import Problem

# A reason names at most this many columns, and counts the rest.
_NAMES_SHOWN = 5
# A few rows rule out most columns, so the rows are read in small batches. On 1,000 × 3,000
# with ten categories, that is over thirty times as fast as reading them all.
_CELLS_PER_BATCH = 50_000


def reasons_of_columns(
    problem: Problem, weighing: Weighing, found: Ints, kept: dict[int, str]
) -> list[str]:
    """Give each input column a reason, given those in any finding and the reasons of the kept."""
    tested = weighing.design
    # Each line overwrites the one before for the columns that came further.
    reasons = np.full(len(problem.names), "constant", dtype=object)
    reasons[problem.design.inputs.members] = "screened out"
    reasons[tested.inputs.members] = "not found"
    # A vertex that others contain has no p-value of its own, or one of 1.
    suspects = np.flatnonzero(~(weighing.evidence.alone < 1))
    names = problem.origin_names
    for vertex, columns in _containers(weighing.sample, tested, suspects).items():
        reasons[list(tested.inputs[vertex])] = _contained_in([names[each] for each in columns])
    left_out = problem.encoder.left_out
    reasons[list(left_out)] = list(left_out.values())
    reasons[found] = "represented by another"
    reasons[list(kept)] = list(kept.values())
    return reasons.tolist()


def _containers(sample: Sample, design: Design, vertices: Ints) -> dict[int, list[int]]:
    """Map each of these vertices to the other input columns that are known to determine it."""
    if len(vertices) == 0:
        return {}
    containers = _in_categories(sample, design, vertices)
    if sample.known_geometry is not None:
        others = np.setdiff1d(vertices, list(containers)).astype(int)
        containers |= _in_combinations(sample.known_geometry, design, others)
    return containers


def _contained_in(names: list[str]) -> str:
    if len(names) == 1:
        return f"contained in {names[0]}"
    if len(names) > _NAMES_SHOWN:
        names = [*names[: _NAMES_SHOWN - 1], f"{len(names) - _NAMES_SHOWN + 1} others"]
    return f"contained in {', '.join(names[:-1])} and {names[-1]} together"


def _in_categories(sample: Sample, design: Design, vertices: Ints) -> dict[int, list[int]]:
    """Find the vertices that are functions of one category, and the coarsest such category."""
    containers: dict[int, list[int]] = {}
    owners = design.inputs.owners(design.origins.max() + 1)
    for category in sorted(categories(sample, design), key=lambda each: each.levels.max()):
        others = vertices[vertices != owners[category.input_column]]
        if len(others) == 0:
            continue
        encoding = design.encoding.take(others)
        follows = _constant_within(sample, category.levels, encoding.members)
        contained = others[encoding.reduce(np.logical_and, follows)]
        containers |= {vertex: [category.input_column] for vertex in contained.tolist()}
        vertices = np.setdiff1d(vertices, contained)
    return containers


def _constant_within(sample: Sample, levels: Ints, columns: Ints) -> Mask:
    """Mark, among all the design columns, those of these that have one value at each level."""
    example_rows = np.zeros(levels.max() + 1, dtype=int)
    example_rows[levels] = np.arange(len(levels))
    for rows in batches_within(len(levels), len(columns), _CELLS_PER_BATCH):
        examples = sample.X[np.ix_(example_rows[levels[rows]], columns)]
        differences = np.abs(sample.X[rows, columns] - examples).max(axis=0)
        columns = columns[differences <= ROUNDING * sample.summary.ranges[columns]]
        if len(columns) == 0:
            break
    return np.isin(np.arange(sample.X.shape[1]), columns)


def _in_combinations(geometry: Geometry, design: Design, vertices: Ints) -> dict[int, list[int]]:
    """Find the vertices that other columns add up to, and the input columns of those."""
    if len(vertices) == 0 or not np.any(geometry.collinear & ~geometry.constant):
        return {}
    batches = restrictions(geometry, design.encoding.take(vertices))
    # Each column of this marks the design columns of one exact dependency.
    dependencies = geometry.null != 0
    sizes = dependencies.sum(axis=0)
    containers = {}
    for vertex in vertices[degrees_of_freedom(batches, len(vertices)) == 0].tolist():
        own = list(design.encoding[vertex])
        involved = np.flatnonzero(dependencies[own].any(axis=0))
        if len(own) == 1:
            # Any one dependency determines a single column, so the shortest is named.
            involved = involved[[sizes[involved].argmin()]]
        inputs = design.origins[dependencies[:, involved].any(axis=1)]
        if others := np.setdiff1d(inputs, design.origins[own]).tolist():
            containers[vertex] = others
    return containers
