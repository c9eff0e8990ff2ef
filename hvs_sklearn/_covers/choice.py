"""From the ``cover`` argument to the input columns that are kept, and why."""

from typing import ClassVar

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Ints
from .._engines.protocol import Weighing
from .._problem import Given, Problem
from .._stepup.glsup import GLSUPResult
from .cover import ALWAYS, UNPROVEN, Cover, Finding
from .cv.search import predictors
from .cv.trial import set_up_trial


class GreedyRule:
    """Keeps few columns that meet every rejected set. The other rules add to that."""

    # Whether it keeps what predicts, even outside the rejected sets.
    keeps_predictors: ClassVar[bool] = False

    def __init__(self, problem: Problem, given: Given) -> None:
        self._problem = problem

    def choose_columns(self, weighing: Weighing, result: GLSUPResult) -> dict[int, str]:
        """Map each kept input column to its reason."""
        problem = self._problem
        tested = weighing.measured or weighing.design
        helpful_columns = problem.design.inputs.take(self._helpful(weighing)).members
        # An engine may have left some of those columns untested, and then no vertex owns them.
        owners = tested.inputs.owners(len(problem.names))[helpful_columns]
        helpful = np.unique(owners[owners >= 0]).tolist()
        findings = _findings(weighing, result)
        cover = Cover(findings, tested, weighing.measure, weighing.evidence.alone, helpful)
        self._extend(cover)

        reasons = dict.fromkeys(tested.always.tolist(), ALWAYS)
        reasons |= dict.fromkeys(helpful_columns[owners < 0].tolist(), UNPROVEN)
        cover.fill(problem.settings.min_features_to_select - len(reasons))
        for vertex, reason in cover.reasons.items():
            reasons |= dict.fromkeys(tested.inputs[vertex], reason)
        return reasons

    def _helpful(self, weighing: Weighing) -> Ints:
        """Return the vertices of the problem that are kept whatever was found."""
        return np.arange(0)

    def _extend(self, cover: Cover) -> None:
        """Add to a cover that meets every rejected set."""


class PredictiveRule(GreedyRule):
    """Adds members of the rejected sets while BIC improves."""

    def _extend(self, cover: Cover) -> None:
        cover.add_for_prediction()


class CrossValidatedRule(GreedyRule):
    """Adds whichever columns cross-validation shows to help."""

    keeps_predictors = True

    def __init__(self, problem: Problem, given: Given) -> None:
        super().__init__(problem, given)
        # The folds are made now, so that a bad ``cv`` is refused before the long work.
        self._trial = set_up_trial(problem, given)

    def _helpful(self, weighing: Weighing) -> Ints:
        settings = self._problem.settings
        trial = self._trial
        found = predictors(
            trial.sample, trial.design, trial.folds, settings.wants_terms, settings.work
        )
        return trial.vertices[found]


def _findings(weighing: Weighing, result: GLSUPResult) -> list[Finding]:
    """Pair each rejected set with the vertices of the terms that were shown to matter in it."""
    design = weighing.design
    owners = design.encoding.owners(len(design.origins)).tolist()
    effects = weighing.evidence.effects(SetList.from_sets(result.rejected_sets), result.cutoff)
    return [
        Finding(members, [tuple(owners[column] for column in term) for term in effect.terms])
        for members, effect in zip(result.rejected_sets, effects, strict=True)
    ]


COVERS = {"greedy": GreedyRule, "predictive": PredictiveRule, "cv": CrossValidatedRule}
