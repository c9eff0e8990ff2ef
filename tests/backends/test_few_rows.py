"""Rows that are few for the model: short series, few events and few groups."""

import numpy as np
import pytest

from benchmarks import rows
from hvs_sklearn._inputs.sample import read_sample
from hvs_sklearn.backends import CoxTest, LinearTest
from hvs_sklearn.backends._assumptions.worth import rows_worth


def worth(backend, X, y, extra):
    sample = backend.prepare(read_sample(X, y, extra.get("groups"), None, None))
    return rows_worth(sample, backend.offers(y))


def test_what_rows_are_worth(rng):
    table = rows.grouped(rng, "times")
    assert worth(CoxTest(), *table) == (np.sum(table.y["event"]), "events")
    assert worth(CoxTest(cov_type="cluster"), *table) == (60, "groups")
    assert worth(LinearTest(), *rows.series(rng)) == (300, "rows")
    # The product of two such series has an autocorrelation of 0.25, and 0.75 / 1.25 is 0.6.
    long = worth(LinearTest(ar=1), *rows.series(rng, lags=(0.5,), n=5000))
    assert long.amount == pytest.approx(0.6 * 5000, rel=0.03)
