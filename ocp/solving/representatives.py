"""Choose a few scenarios, and weights for them, whose cost changes with the policy as that of all of them does.

Some policies near the present one are run in all scenarios. With D their changes in cost, a column for each scenario,
the weights v >= 0 of a few columns are fitted so that ``D v = D w`` and ``sum v = sum w``. Columns are added greedily,
each followed by non-negative least squares (Bruckstein, Elad and Zibulevsky, IEEE Trans. Inf. Theory 54, 2008). Since
the gradients then agree, a policy that is optimal for the few, and is the present one, is stationary for all.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ocp.canonical.form import Canonical
from ocp.canonical.sizes import control_sizes
from ocp.modeling.spec import Scenarios
from ocp.numerics.arrays import Array, finite, merge_times
from ocp.numerics.curves import Curve
from ocp.results.judging import JUDGING_TOL, Judge
from ocp.results.policies import Followed

ROUGH_TOL = 1e-3  # of the first rounds, which take the least probes
PROBE_SHARE = 0.01  # of the range of a control or a decided value: the size of the changes
PROBE_WAVES = 16  # cosines over the horizon, of which a change is a random sum
LEAST_PROBES, MOST_PROBES, PROBE_RUNS = 8, 32, 8000  # policies; between those, as many as take so many runs
FADING = 0.6  # the factor on the rows of each earlier policy
FEW_IF_ROUGH, FEW = 6, 20  # so few scenarios stand for themselves
MOST_CHOSEN = 24  # that stand for more
CHOSEN_A_VALUE = 4  # with no control, fewer will do: so many for J, and for each value to decide
TOTAL_WEIGHT = 100  # of the row that keeps the sum of the weights


class Representatives:
    """Learns how the costs of a form's scenarios differ.

    Attributes
    ----------
    are_alike, is_exact : bool
        Of the last `weights`: whether all scenarios cost the same, and whether each stands for its equals alone.
    """

    def __init__(self, form: Canonical, scenarios: Scenarios) -> None:
        self._form, self._scenarios, self._random = form, scenarios, np.random.default_rng(0)
        self._weights = np.array(scenarios.weights)
        self._rows = np.empty((0, len(self._weights)))
        self._most = MOST_CHOSEN if form.nu else min(CHOSEN_A_VALUE * (1 + len(form.statics)), MOST_CHOSEN)
        self._worst: set[int] = set()
        self.are_alike = self.is_exact = True

    def weights(self, policy: Followed, costs: Array, tol: float, preferred: Iterable[int]) -> dict[int, float]:
        """Return the weights of the scenarios that stand for all, near a policy with these `costs`.

        They miss the gradient by about the root of `tol`, and so J by `tol`. Under CVaR, some stand for the tail and
        some for as much again below it, which may take its place.
        """
        weights, tail, kept = self._weights, 1 - self._scenarios.level, list(preferred)
        size = abs(self._scenarios.measure(costs)) or np.abs(costs).max() or 1.0
        self.are_alike = (
            self.are_alike and np.ptp(costs) <= JUDGING_TOL * size and not self._varies(policy, costs, size)
        )
        if self.are_alike:
            return dict.fromkeys(kept or [0], 1 / max(len(kept), 1))
        order = np.argsort(-costs, kind="stable")
        order = order[weights[order] > 0]
        before = weights[order].cumsum() - weights[order]
        count = max(int((before < tail).sum()), 1)
        self.is_exact = count <= (FEW if tol < ROUGH_TOL else FEW_IF_ROUGH)
        if self.is_exact:  # those that have been in the tail stay, so that the rounds cannot cycle
            self._worst.update(order[: count + 1].tolist())
            return {number: weights[number] for number in self._worst}
        self._probe(policy, costs, size, tol < ROUGH_TOL)
        strata = [own for own in (order[:count], order[count : 2 * count]) if len(own)]
        return {number: weight for own in strata for number, weight in self._fitted(own, tol, kept).items()}

    def _varies(self, policy: Followed, costs: Array, size: float) -> bool:
        """Tell whether the scenarios cost differently under another policy, as they do if only a price varies."""
        return bool(np.ptp(self._changes(policy, costs, 1)) > JUDGING_TOL * size)

    def _probe(self, policy: Followed, costs: Array, size: float, is_final: bool) -> None:
        count = int(np.clip(PROBE_RUNS // len(costs), LEAST_PROBES, MOST_PROBES)) if is_final else LEAST_PROBES
        changes = self._changes(policy, costs, count) / (PROBE_SHARE * np.sqrt(count))
        self._rows = np.vstack([FADING * self._rows, changes / size, costs / size])

    def _changes(self, policy: Followed, costs: Array, count: int) -> Array:
        near = [self._changed(policy) for _ in range(count)]
        return finite(Judge(self._form, near).runs(JUDGING_TOL).objective.reshape(count, -1) - costs)

    def _changed(self, policy: Followed) -> Followed:
        form, end = self._form, policy.curve.nodes[-1]
        blocks, waves = np.linspace(0, end, 2 * PROBE_WAVES + 1), np.arange(PROBE_WAVES)
        amplitudes = self._random.normal(size=(PROBE_WAVES, form.nu)) / np.sqrt(1 + waves[:, None] / 2) / 2
        shifts = PROBE_SHARE * control_sizes(form) * (np.cos(np.outer(blocks, waves) * np.pi / end) @ amplitudes)

        def controls(times: Array) -> Array:
            return np.clip(
                policy.curve(times) + Curve.linear(blocks, shifts)(times), form.controls.lower, form.controls.upper
            )

        decided = dict(policy.decided)
        for name, (lower, upper) in form.problem.spec.decided.items():
            reach = upper - lower if np.isfinite(upper - lower) else abs(decided[name]) or 1.0
            decided[name] = np.clip(decided[name] + PROBE_SHARE * reach * self._random.normal(), lower, upper)
        nodes = merge_times(policy.curve.nodes, blocks, PROBE_SHARE * end)
        return replace(policy, curve=Curve.fit(nodes, controls), windowed=True, decided=decided)

    def _fitted(self, numbers: Array, tol: float, preferred: list[int]) -> dict[int, float]:
        from scipy.optimize import nnls

        total, rows = self._weights[numbers].sum(), self._rows[:, numbers]
        rows = rows - rows @ self._weights[numbers, None] / total
        matrix, target = np.vstack([rows, np.full(len(numbers), TOTAL_WEIGHT)]), np.zeros(len(rows) + 1)
        target[-1], lengths = TOTAL_WEIGHT, np.linalg.norm(rows, axis=0)
        chosen = [int(lengths.argmin()), *np.flatnonzero(np.isin(numbers, preferred)).tolist()]
        for _ in range(4 * MOST_CHOSEN):
            shares = nnls(matrix[:, chosen], target)[0]
            chosen, shares = np.compress(shares > 0, chosen).tolist(), shares[shares > 0] / shares.sum()
            missed = rows[:, chosen] @ shares
            if np.linalg.norm(missed) <= np.sqrt(tol) / 2 or len(chosen) >= self._most:
                break
            directions = rows - missed[:, None]
            chosen.append(int((missed @ directions / np.linalg.norm(directions, axis=0).clip(1e-300)).argmin()))
        return dict(zip(numbers[chosen].tolist(), (total * shares).tolist(), strict=False))
