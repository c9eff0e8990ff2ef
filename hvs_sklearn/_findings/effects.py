"""What each finding's evidence is for, in terms of the user's columns."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._additive.effects import CURVE, INTERACTION, LINEAR, Effect
from .._algebra.linalg import pvalue_given
from .._base.setlist import SetList
from .._base.typing import Edge, Ints
from .._inputs.design import Design
from .._inputs.sample import Sample

# A set's values play no part unless they pass this level, given its indicators of missing values.
# It is a convention, and only decides a word in the summary.
_VALUES_LEVEL = 0.01


class Role(NamedTuple):
    """The part that an input column has in a finding."""

    kind: str
    # The input columns that it interacts with, strongest first.
    partners: tuple[int, ...] = ()
    # The member that the finding's term was fitted to, if this column only stands in for it.
    stands_in_for: int | None = None

    @property
    def has_term(self) -> bool:
        """Whether a curve or a product of this very column was shown to matter."""
        return self.kind in (CURVE, INTERACTION) and self.stands_in_for is None


def roles_in_set(members: Edge, effect: Effect, origins: Ints, owners: Ints) -> dict[int, Role]:
    """Return the role of each input column in a rejected set.

    ``origins`` has the input column of each design column, and ``owners`` its vertex.
    """
    # Each column's terms, strongest first, by the other columns that they read.
    terms: dict[int, list[list[int]]] = defaultdict(list)
    for term in effect.terms:
        columns = origins[list(term)].tolist()
        for column in set(columns).intersection(members):
            terms[column].append([other for other in columns if other != column])
    if not terms:
        return dict.fromkeys(members, Role(effect.kind))

    roles = {
        column: Role(INTERACTION if own[0] else CURVE, _distinct(own))
        for column, own in terms.items()
    }
    strongest = next(iter(roles))
    bent_vertices = set(owners[list(roles)].tolist())
    outside = tuple(each for each in roles[strongest].partners if each not in members)
    for column in set(members).difference(roles):
        if owners[column] in bent_vertices:
            # The term is known to belong to another column of its group.
            roles[column] = Role(LINEAR)
        else:
            # The data cannot tell which member the term belongs to, or the set would be smaller.
            roles[column] = Role(roles[strongest].kind, outside, stands_in_for=strongest)
    return roles


def roles_overall(by_set: list[dict[int, Role]]) -> dict[int, Role]:
    """Give each column the first role in which it has a term, or else that in its first set."""
    everywhere: dict[int, list[Role]] = defaultdict(list)
    for roles in by_set:
        for column, role in roles.items():
            everywhere[column].append(role)
    overall = {}
    for column, own in everywhere.items():
        telling = [role for role in own if role.has_term] or own[:1]
        overall[column] = telling[0]._replace(partners=partners_of(telling))
    return overall


def partners_of(roles: Iterable[Role]) -> tuple[int, ...]:
    """Return the input columns that any of these roles interacts with."""
    return _distinct(role.partners for role in roles)


def _distinct(lists: Iterable[Iterable[int]]) -> tuple[int, ...]:
    return tuple(dict.fromkeys(item for items in lists for item in items))


def found_by_missingness(sample: Sample, design: Design, found: SetList) -> tuple[int, ...]:
    """Return the positions of the sets of design columns that matter only by what is missing.

    It compares their indicators of missing values with their values, by F tests given the others.
    """
    if not design.is_missing_indicator[found.members].any():
        return ()
    units = sample.unit_columns(design.forced)
    targets = sample.unit_responses(design.forced)
    n_rows = sample.frequencies.sum()
    positions = []
    for position, members in enumerate(map(np.array, found)):
        flags = members[design.is_missing_indicator[members]]
        if len(flags) == 0:
            continue
        others = np.setdiff1d(found.members, members)
        # Another finding may be missing in the same rows, and must not take that from this one.
        others = others[~design.is_missing_indicator[others]]
        of_missingness = pvalue_given(units[others], units[flags], targets, n_rows)
        of_values = pvalue_given(units[np.r_[others, flags]], units[members], targets, n_rows)
        if of_values > max(_VALUES_LEVEL, of_missingness):
            positions.append(position)
    return tuple(positions)
