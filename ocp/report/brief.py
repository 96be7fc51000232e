"""What a decision maker needs of a solution: what to do, what that gains, and what could go wrong."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

import casadi as ca
import numpy as np
from matplotlib.figure import Figure

from ocp import tuning
from ocp.canonical.lowering import to_canonical
from ocp.errors import Doubt
from ocp.io.names import grouped
from ocp.io.tables import Table
from ocp.modeling.doses import DOSES
from ocp.modeling.outcomes import outcomes_of
from ocp.modeling.problem import Problem
from ocp.modeling.rationing import rationed
from ocp.modeling.transmission import infected_names
from ocp.numerics.arrays import Array, merge_times
from ocp.numerics.batch import column
from ocp.report import actions, limits
from ocp.report.deliveries import Delivery
from ocp.report.picture import Panel, draw_against_baseline, draw_controls, draw_delivery, picture
from ocp.report.runs import Runs
from ocp.report.words import amount, change, listed, share, when
from ocp.results.aftermath import GIVEN_BACK_NOTE, LATE_BREACH_NOTE, REMEDY, cautions_of
from ocp.results.solution import Solution
from ocp.simulation.caveats import RETURNING
from ocp.solving.sampled import promise

SIMULATED = ("simulation", "mpc", "closest", "kept")  # the methods whose solutions are no optimum
PIECES = 300  # of the horizon, on which the policy is described and drawn
MOST_OUTCOMES, LEADING_OUTCOMES = 8, 2  # in the table, and in the first sentence

_DELIVERED = " delivered "  # and then a builder's name: the key of what it delivers


class Brief:
    """The brief on a `solution` of a `problem`."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        problem = rationed(problem) if solution.method in SIMULATED else problem
        self._problem, self._solution, self._form = problem, solution, to_canonical(problem)
        self._model, self._caps = problem.model.spec, limits.stated_caps(problem)
        self._outcomes = dict(list(outcomes_of(self._model, problem.spec).items())[:MOST_OUTCOMES])
        self._runs = [Runs(self._form, item) for item in (solution, solution.baseline) if item]
        self._targets = limits.stated_targets(problem)
        wanted = self._outcomes | {_DELIVERED + name: item for name, item in problem.spec.deliveries.items()}
        wanted |= {key: item for cap in self._caps for key, item in cap.outcomes().items()}
        wanted |= {key: item for target in self._targets for key, item in target.outcomes().items()}
        self._measured = [runs.outcomes(wanted) for runs in self._runs]
        even = np.linspace(solution.t[0], solution.t[-1], PIECES + 1)
        own = solution.control_series.curve.nodes  # a jump in a given function lies among many tiny pieces
        own = np.append(own[:-1][np.diff(own) > tuning.DISTINCT_TIME * np.ptp(own)], own[-1])
        self._nodes = merge_times(own, even, np.ptp(even) / PIECES / 2)
        self._times = (self._nodes[1:] + self._nodes[:-1]) / 2
        self._approaches = [self._approaches_to(cap) for cap in self._caps]
        self._infected = list(self._model.by_group(infected_names(self._model) or self._model.states).items())
        self._aftermath = [note for note in cautions_of(self._form, solution) if note != REMEDY]
        self._sample()

    def _approaches_to(self, cap: limits.Cap) -> list[limits.Approach]:
        own = limits.Approach(cap, self._runs[0], self._measured[0])
        pairs = zip(self._runs[1:], self._measured[1:], strict=True)
        return [own, *(limits.Approach(cap, runs, measured, own.group) for runs, measured in pairs)]

    def _sample(self) -> None:
        """Evaluate all that is drawn at once, since many scenarios are simulated for it."""
        model, spec = self._model, self._problem.spec
        # A builder's control is what a reduction delivers, and a campaign's rounds are told apart.
        counted = {
            name: item
            for name, item in spec.deliveries.items()
            if item.kind == "total"
            and name in model.names
            and not ca.is_equal(item.expression, self._problem.model[name])
        }
        parts = [item.expression for item in counted.values()]
        for cap, (nearest, *_) in zip(self._caps, self._approaches, strict=True):
            parts.append(ca.vertcat(cap.quantities[nearest.group], cap.bounds[nearest.group]))
        parts.append(ca.sum1(column([model.symbols[name] for name in self._shown_state()[1]])))
        splits = np.cumsum([item.numel() for item in parts])[:-1]
        own, *idle = (np.split(runs.values(column(parts), self._times), splits, axis=2) for runs in self._runs)
        self._deliveries = {}
        for (name, item), rates in zip(counted.items(), own, strict=False):
            labels = self._solution.labels(name)
            rates = self._runs[0].mean(rates)
            if len(labels) != rates.shape[1]:
                labels, rates = [name], rates.sum(axis=1, keepdims=True)
            self._deliveries[name] = Delivery(
                name, item.label, labels, self._nodes, rates, self._means(_DELIVERED + name)[0]
            )
        self._curves = list(zip(*(values[len(counted) :] for values in (own, *idle)), strict=True))

    def _shown_state(self) -> tuple[str, list[str]]:
        """Return the infected class that stands for the epidemic: the first in the objective, or else the first."""
        spec = self._problem.spec
        used = {item.name() for item in ca.symvar(ca.vertcat(spec.running, spec.terminal, spec.peak))}
        return next((pair for pair in self._infected if used.intersection(pair[1])), self._infected[0])

    def _means(self, name: str) -> list[float]:
        return [float(runs.mean(own[name])) for runs, own in zip(self._runs, self._measured, strict=True)]

    def _leading(self) -> list[str]:
        """Return the outcomes of the first sentence. Of infections in several classes, those of vectors come last."""
        spec = self._problem.spec
        minor = [] if spec.outcomes else [name for name in self._outcomes if name.startswith("infections_")][1:]
        return [name for name in self._outcomes if name not in (*spec.deliveries, *minor)][:LEADING_OUTCOMES]

    def lead(self, is_best: bool = True) -> str:
        """Say in a sentence or two what the policy is worth."""
        solution, count = self._solution, len(self._runs[0])
        subject = "The best policy found" if is_best and solution.method not in SIMULATED else "This policy"
        gains = []
        for cap, (own, *idle) in zip(self._caps, self._approaches, strict=True):
            if idle and own.held > idle[0].held:
                where = f" in {share(own.held)} of {count:,} scenarios, against {share(idle[0].held)} with no action"
                gains.append(
                    f"keeps to the {cap.kind} on {cap.label}"
                    + (where if count > 1 else ", which doing nothing would break")
                )
        changes = []
        for name in self._leading():
            (after, *before), label = self._means(name), self._outcomes[name].caption
            relative = before and change(before[0], after)
            if not before or amount(before[0]) == amount(after):
                changes.append(f"leaves {label} at {amount(after)}")
            else:
                changes.append(
                    f"takes {label} from {amount(before[0])} to {amount(after)}" + f" ({relative})" * bool(relative)
                )
        gains = [*gains[:1], *([", and ".join(changes) + ", on average" * (count > 1)] if changes else [])]
        period = f"These figures are for {when(solution, solution.t[0])} to {when(solution, solution.t[-1])}."
        losses = {GIVEN_BACK_NOTE: "much of the gain is lost", LATE_BREACH_NOTE: "a limit is broken"}
        if later := [words for key, words in losses.items() if any(note.startswith(key) for note in self._aftermath)]:
            period += f" After that, {' and '.join(later)}, unless other measures follow."
        return f"{subject} {'. It '.join(gains)}. {period}" if gains else f"{subject} is as follows. {period}"

    def actions(self) -> list[str]:
        """Return a sentence for each control, for each round of pulses, and for the decided values."""
        problem, solution = self._problem, self._solution
        controls = [
            actions.control_in_words(problem, solution, name, self._nodes, self._deliveries.get(name))
            for name in grouped(solution.control_names)
        ]
        decided = [*actions.rounds_in_words(solution), *actions.decisions_in_words(solution, problem.spec.periodic)]
        return [*controls, *decided] or ["Nothing."]

    def allocations(self) -> list[Table]:
        """Return who gets how much and when, for each builder that delivers to groups."""
        return [
            item.table(self._solution, self._model.label(name))
            for name, item in self._deliveries.items()
            if len(item.labels) > 1 and item.order
        ]

    def outcomes(self) -> Table | None:
        """Compare the outcomes with and without the policy."""
        own, rows = self._runs[0], []
        for name, item in self._outcomes.items():
            cells = []
            for runs, measured in zip(self._runs[::-1], self._measured[::-1], strict=True):
                low, high = map(amount, runs.spread(measured[name]))
                cells.append(amount(runs.mean(measured[name]).item()) + f" ({low} to {high})" * (low != high))
            rows.append((item.caption, *cells, *([change(*self._means(name)[::-1])] if len(cells) > 1 else [])))
        header = ("", "with no action", "with the policy", "change") if len(self._runs) > 1 else ("", "with the policy")
        ranges = "the middle 90% of them" if own.are_many else "their range"
        notes = [f"These are means over {len(own):,} scenarios, with {ranges} in brackets."] * (len(own) > 1)
        return Table("What it changes", header, rows, notes) if rows else None

    def limits(self) -> list[str]:
        """Return a sentence on each cap, target and budget."""
        caps = [
            limits.cap_in_words(cap, curves[0][..., 1], own, idle[0] if idle else None, len(self._runs[0]))
            for cap, (own, *idle), curves in zip(self._caps, self._approaches, self._curves, strict=False)
        ]
        targets = [item.in_words(self._runs[0], self._measured[0]) for item in self._targets]
        return [*caps, *targets, *limits.budgets_in_words(self._problem, self._solution)]

    def figure(self) -> Figure:
        """Draw the policy, and each cap or else the epidemic with and without it."""
        model, solution, panels = self._model, self._solution, list[Panel]()
        stacked = {name: item for name, item in self._deliveries.items() if len(item.labels) > 1 or item.unit == DOSES}
        lines = {name: model.label(name) for name in grouped(solution.control_names) if name not in stacked}
        if lines or solution.pulses:
            title = next(iter(lines.values())) if len(lines) == 1 and not solution.pulses else "Policy"
            panels.append((title, partial(draw_controls, solution=solution, labels=lines)))
        for name, item in stacked.items():
            period = f" per {model.time_unit.removesuffix('s')}" * bool(model.time_unit)
            panels.append((f"{model.label(name)}: {item.unit}{period}", partial(draw_delivery, delivery=item)))
        for cap, (own, *_), curves in zip(self._caps, self._approaches, self._curves, strict=False):
            bound = cap.kind, self._runs[0].mean(curves[0][..., 1])
            panels.append(self._compared(", ".join(filter(None, [cap.label, cap.groups[own.group]])), curves, bound))
        if not self._caps or len(panels) % 2:
            title = model.label(name := self._shown_state()[0])
            title = f"Infected ({name})" if title == name and infected_names(model) else title
            panels.append(self._compared(title, self._curves[-1], None))
        return picture(solution, panels)

    def _compared(self, title: str, curves: tuple[Array, ...], bound: tuple[str, Array] | None) -> Panel:
        pairs = [(runs, values[..., 0]) for runs, values in zip(self._runs, curves, strict=True)]
        return title, partial(draw_against_baseline, times=self._times, curves=pairs, bound=bound)

    def risks(self) -> Iterator[str]:
        """Yield what could go wrong, the gravest first."""
        solution, count = self._solution, len(self._runs[0])
        if solution.violations:
            yield f"This policy breaks {listed([self._model.label(name) for name in grouped(solution.violations)])}."
        yield from (note for note in solution.notes if isinstance(note, Doubt))
        end = f"fter {when(solution, solution.t[-1])}"
        for note in self._aftermath:
            for cap in self._caps:
                words = f"the {cap.kind} on {cap.label}"
                note = re.sub(rf"'{re.escape(cap.name)}(\[.*\])?'", words.replace("\\", r"\\"), note)
            yield note.replace("fter the horizon", end)
        if any(note.startswith(RETURNING) for note in solution.notes):
            yield "The epidemic returns from less than one infected person. A real one would have ended by then."
        if (confidence := solution.confidence) is not None and confidence < 1 and not solution.violations:
            broken = [cap for cap, (own, *_) in zip(self._caps, self._approaches, strict=True) if own.held < 1]
            which = " or ".join(f"the {cap.kind} on {cap.label}" for cap in broken) or "a limit"
            yield f"Even while the plan lasts, {which} is broken in {share(1 - confidence)} of the scenarios."
        if promise(self._problem, solution.confidence):
            yield f"{count} scenarios are too few to promise that the limits will hold in the real future."

    @property
    def assumption(self) -> str:
        """What all the figures rest on."""
        if len(self._runs[0]) > 1:
            return "Each scenario is one plausible set of the model's numbers. The model itself may still be wrong."
        return "These are the figures of one best guess at how the disease behaves. No other guess was tried."
