"""# SHIM: use `_diagnostics.checks.diagnose`, with a `UserFit` in place of the `Remedies`."""

from hvs_sklearn._diagnostics.checks import diagnose
from hvs_sklearn._diagnostics.remedies import UserFit


def find_doubts(backend, sample, strongest, found, cutoff, remedies):  # SHIM
    """Return a record for each cause to doubt the findings."""
    user_fit = UserFit(remedies.sample, remedies.settings, remedies.is_one_of_several)
    backend.diagnose = lambda *_: None
    raised = diagnose(backend, sample, strongest, found, cutoff, user_fit)
    return raised or list(filter(None, [backend.doubt(sample, found, cutoff, remedies)]))
