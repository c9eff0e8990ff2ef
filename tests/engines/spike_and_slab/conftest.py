import pytest

from hvs_sklearn._engines.spike_and_slab import posterior


@pytest.fixture
def short_chains(monkeypatch):
    """Strong signals need few draws."""
    monkeypatch.setattr(posterior, "_WARM_ROUNDS", (6, 2))
    monkeypatch.setattr(posterior, "_SAMPLING_ROUNDS", (3, 5))
