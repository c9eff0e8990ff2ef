"""From the drawn coefficients of atoms to the slopes and shapes of design columns."""

import numpy as np
from scipy import sparse

from ..._base.typing import Floats, Ints
from ...backends._protocol import Estimates
from .atoms import JOINT, PRODUCTS, RANK_PRODUCT, STRAIGHT, is_graded
from .posterior import Posterior
from .shapes import OtherFactor, Profile
from .table import NOBODY

# A shape is kept at these quantiles of its column, and a partner is held at the second.
_GRID = np.linspace(0, 1, 41)
_HELD = np.array([0.1, 0.5, 0.9])


class Coefficients:
    """The posterior moments of the parts: the columns of atoms that were drawn, and forced ones.

    A part counts as 0 in a draw that lacks it. Each linear predictor has its own moments.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._table = posterior.table
        model = posterior.sampler.model
        drawn = [effects for trace in posterior.sampler.traces for effects in trace.effects]
        seen = np.unique(np.concatenate([effects.atoms for effects in drawn]))
        atoms = model.atoms.take(seen)
        forced = np.flatnonzero(self._table.owners == NOBODY)
        self._parts = np.vstack([atoms.columns, self._table.lines[forced]])
        self._kinds = np.r_[atoms.kinds.repeat(atoms.widths), np.full(len(forced), STRAIGHT)]
        self._sources = np.vstack(
            [
                atoms.sources.repeat(atoms.widths, axis=0),
                np.c_[forced, np.full(len(forced), NOBODY)],
            ]
        )
        readout = model.likelihood.readout
        # A column that was never active has a mean of 0, and is as uncertain as if one draw
        # had given it a small effect.
        noise = np.mean([effects.noise for effects in drawn])
        self._unseen = model.variances[0] * noise * np.sum(readout**2) / len(drawn)

        self._means = np.zeros((readout.shape[1], len(self._parts)))
        self._presence = np.zeros(self._table.owners.max() + 2)
        places = []
        products = []
        for effects in drawn:
            own = atoms.layout.take(seen.searchsorted(effects.atoms)).members
            parts = np.r_[own, len(atoms.columns) : len(self._parts)]
            # The intercept is last, and is left out.
            size = len(parts) * len(readout)
            means = (effects.means[:size].reshape(-1, len(readout)) @ readout).T
            covariance = effects.covariance[:size, :size].reshape(2 * (len(parts), len(readout)))
            covariances = np.einsum("iajp,ap->pij", covariance @ readout, readout)
            self._means[:, parts] += means / len(drawn)
            self._presence[model.atoms.owners[effects.atoms]] += 1 / len(drawn)
            places.append([parts.repeat(len(parts)), np.tile(parts, len(parts))])
            seconds = covariances + means[:, :, None] * means[:, None, :]
            products.append(seconds.reshape(len(means), -1) / len(drawn))
        self._presence[NOBODY] = 1
        cells = tuple(np.hstack(places))
        shape = (len(self._parts), len(self._parts))
        self._seconds = [sparse.csr_array((each, cells), shape) for each in np.hstack(products)]
        self._slopes = self._find_slopes()

    def estimates(self, n_design_columns: int) -> Estimates:
        """Return the mean and spread of each design column's slope. A curve has its best line's."""
        found = Estimates.unknown(n_design_columns)
        if len(self._means) > 1:
            return found
        table = self._table
        means = self._slopes @ self._means[0]
        seconds = (self._slopes @ self._seconds[0] * self._slopes).sum(axis=1)
        variances = np.where(seconds > 0, np.abs(seconds - means**2), self._unseen)
        # Adding 0 turns -0 into 0.
        found.coefficients[table.design_columns] = means / table.units + 0.0
        found.errors[table.design_columns] = np.sqrt(variances) / np.abs(table.units)
        return found

    def profiles(self, vertices: Ints) -> dict[int, Profile]:
        """Return the shape of each design column of these vertices, and of the forced ones."""
        table = self._table
        wanted = np.isin(table.owners, np.r_[vertices, NOBODY]) & (self._presence[table.owners] > 0)
        lines = np.flatnonzero(wanted).tolist()
        found = {int(table.design_columns[line]): self._profile(line) for line in lines}
        return {column: profile for column, profile in found.items() if profile is not None}

    def _find_slopes(self) -> sparse.csr_array:
        """Return what each part adds to the slope along each standardised design column."""
        table = self._table
        sources = self._sources[:, 0]
        plain = np.flatnonzero(~np.isin(self._kinds, (JOINT, *PRODUCTS)))
        slopes = [table.rows.mean(self._parts[plain] * table.lines[sources[plain]])]
        places = [np.array([sources[plain], plain])]
        for source in np.unique(sources[self._kinds == JOINT]):
            parts = np.flatnonzero((self._kinds == JOINT) & (sources == source))
            lines = np.flatnonzero(table.owners == table.owners[source])
            slopes.append(np.linalg.lstsq(table.lines[lines].T, self._parts[parts].T, None)[0])
            places.append(np.array([lines.repeat(len(parts)), np.tile(parts, len(lines))]))
        entries = (np.concatenate(slopes, axis=None), tuple(np.hstack(places)))
        return sparse.csr_array(entries, (len(table.lines), len(self._parts)))

    def _profile(self, line: int) -> Profile | None:
        table = self._table
        slopes = self._slopes[[line]].toarray()[0]
        own = np.flatnonzero((slopes != 0) | np.any(self._sources == line, axis=1))
        if len(own) == 0:
            return None
        grid = self._rows_at(line, _GRID)
        parts = self._parts[own][:, grid]
        others: list[OtherFactor | None] = [None] * len(own)
        for index, part in enumerate(own.tolist()):
            if self._kinds[part] == JOINT:
                parts[index] = slopes[part] * table.lines[line, grid]
            elif self._kinds[part] in PRODUCTS:
                factor, others[index] = self._factorise(part, line)
                parts[index] = factor[grid]
        presence = self._presence[table.owners[line]]
        means = self._means[:, own] / presence
        seconds = np.array([each[own][:, own].toarray() for each in self._seconds]) / presence
        covariances = seconds - means[:, :, None] * means[:, None, :]
        return Profile(table.values(line)[grid], parts, others, means, covariances)

    def _factorise(self, part: int, line: int) -> tuple[Floats, OtherFactor]:
        """Split a product into this design column's factor and the other's."""
        table = self._table
        other = int(self._sources[part].sum() - line)
        factors = table.lines[[line, other]]
        if self._kinds[part] == RANK_PRODUCT:
            factors = table.rows.standardise(table.rows.ranks(factors))
        mine, theirs = factors
        scale = table.rows.mean(self._parts[part] * mine * theirs)
        held = self._rows_at(other, _HELD if is_graded(factors)[1] else _GRID[[0, -1]])
        return mine / scale, OtherFactor(
            column=int(table.design_columns[other]),
            values=table.values(other)[held],
            factors=theirs[held],
            usual=float(np.median(theirs)),
        )

    def _rows_at(self, line: int, quantiles: Floats) -> Ints:
        """Return a row for each distinct value that a column has at these quantiles."""
        values = self._table.values(line)
        rows = np.argsort(values)[np.round(quantiles * (len(values) - 1)).astype(int)]
        return rows[np.unique(values[rows], return_index=True)[1]]
