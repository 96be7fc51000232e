"""Optimal control of epidemic models, checked against Pontryagin's principle."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocp.errors import AccuracyWarning, Error, ModelError, ModelWarning, SolveError

if TYPE_CHECKING:
    from ocp.analysis.diagram import plot_flows
    from ocp.analysis.effective import effective_r
    from ocp.analysis.equilibria import Equilibrium, equilibria
    from ocp.analysis.formula import r0_formula
    from ocp.analysis.linearisation import NextGeneration
    from ocp.analysis.plots import plot_bifurcation, plot_effective_r, plot_phase, plot_r0_sensitivity
    from ocp.analysis.r0_plot import plot_r0
    from ocp.analysis.reproduction import next_generation, r0, r0_components, r0_sensitivity
    from ocp.analysis.thresholds import Threshold, threshold
    from ocp.derivation.conditions import Conditions, pontryagin
    from ocp.fitting.estimation import fit
    from ocp.fitting.observed import Observed
    from ocp.fitting.priors import RandomWalk
    from ocp.fitting.result import Fit
    from ocp.loading import load
    from ocp.modeling.doses import Doses
    from ocp.modeling.interventions import Campaign, Intervention, Reduction, Removal, Transfer
    from ocp.modeling.model import Model
    from ocp.modeling.problem import Free, Problem
    from ocp.modeling.rules import Rule
    from ocp.readers.matrices import read_matrix
    from ocp.readers.series import read_series
    from ocp.readers.values import read_samples, read_values
    from ocp.report.page import write_report
    from ocp.results.aftermath import aftermath
    from ocp.results.plots import plot_comparison
    from ocp.results.simulation import simulate
    from ocp.results.solution import Solution
    from ocp.sbml.reading import read_sbml
    from ocp.sbml.writing import write_sbml
    from ocp.solving.solver import Solver, solve
    from ocp.studies.claims import Claim
    from ocp.studies.correlations import prcc
    from ocp.studies.economics import CostEffectiveness, cost_effectiveness
    from ocp.studies.ensembles import Ensemble, ensemble
    from ocp.studies.global_sensitivity import global_sensitivity, plot_tornado
    from ocp.studies.replanning import mpc, replan
    from ocp.studies.robustness import UncertaintyCost, cost_of_uncertainty, evaluate
    from ocp.studies.rules import best_rule
    from ocp.studies.sampling import grid, latin_hypercube
    from ocp.studies.scans import scan
    from ocp.studies.strategies import compare_strategies, plot_frontier
    from ocp.studies.trade_offs import plot_trade_off, trade_off
    from ocp.studies.uncertainty import control_bands, plot_bands
    from ocp.verify.auditing import Audit, audit
    from ocp.verify.crosschecking import crosscheck
    from ocp.verify.findings import CrossCheck

__version__ = "0.1.0"

# Names load on first use, so that each command pays only for the libraries that it needs.
_EXPORTS = {
    "analysis.equilibria": ["Equilibrium", "equilibria"],
    "analysis.formula": ["r0_formula"],
    "analysis.plots": ["plot_bifurcation", "plot_effective_r", "plot_phase", "plot_r0_sensitivity"],
    "analysis.r0_plot": ["plot_r0"],
    "analysis.effective": ["effective_r"],
    "analysis.linearisation": ["NextGeneration"],
    "analysis.reproduction": ["next_generation", "r0", "r0_components", "r0_sensitivity"],
    "analysis.thresholds": ["Threshold", "threshold"],
    "derivation.conditions": ["Conditions", "pontryagin"],
    "results.plots": ["plot_comparison"],
    "readers.matrices": ["read_matrix"],
    "readers.values": ["read_samples", "read_values"],
    "readers.series": ["read_series"],
    "loading": ["load"],
    "analysis.diagram": ["plot_flows"],
    "sbml.reading": ["read_sbml"],
    "sbml.writing": ["write_sbml"],
    "fitting.estimation": ["fit"],
    "fitting.observed": ["Observed"],
    "fitting.priors": ["RandomWalk"],
    "fitting.result": ["Fit"],
    "modeling.doses": ["Doses"],
    "modeling.interventions": ["Campaign", "Intervention", "Reduction", "Removal", "Transfer"],
    "modeling.model": ["Model"],
    "modeling.problem": ["Free", "Problem"],
    "modeling.rules": ["Rule"],
    "results.aftermath": ["aftermath"],
    "report.page": ["write_report"],
    "results.simulation": ["simulate"],
    "results.solution": ["Solution"],
    "solving.solver": ["Solver", "solve"],
    "studies.claims": ["Claim"],
    "studies.economics": ["CostEffectiveness", "cost_effectiveness"],
    "studies.ensembles": ["Ensemble", "ensemble"],
    "studies.replanning": ["mpc", "replan"],
    "studies.robustness": ["UncertaintyCost", "cost_of_uncertainty", "evaluate"],
    "studies.rules": ["best_rule"],
    "studies.sampling": ["grid", "latin_hypercube"],
    "studies.scans": ["scan"],
    "studies.strategies": ["compare_strategies", "plot_frontier"],
    "studies.trade_offs": ["plot_trade_off", "trade_off"],
    "studies.uncertainty": ["control_bands", "plot_bands"],
    "studies.correlations": ["prcc"],
    "studies.global_sensitivity": ["global_sensitivity", "plot_tornado"],
    "verify.auditing": ["Audit", "audit"],
    "verify.crosschecking": ["crosscheck"],
    "verify.findings": ["CrossCheck"],
}
__all__ = [
    "AccuracyWarning",
    "Audit",
    "Campaign",
    "Claim",
    "Conditions",
    "CostEffectiveness",
    "CrossCheck",
    "Doses",
    "Ensemble",
    "Equilibrium",
    "Error",
    "Fit",
    "Free",
    "Intervention",
    "Model",
    "ModelError",
    "ModelWarning",
    "NextGeneration",
    "Observed",
    "Problem",
    "RandomWalk",
    "Reduction",
    "Removal",
    "Rule",
    "Solution",
    "SolveError",
    "Solver",
    "Threshold",
    "Transfer",
    "UncertaintyCost",
    "aftermath",
    "audit",
    "best_rule",
    "compare_strategies",
    "control_bands",
    "cost_effectiveness",
    "cost_of_uncertainty",
    "crosscheck",
    "effective_r",
    "ensemble",
    "equilibria",
    "evaluate",
    "fit",
    "global_sensitivity",
    "grid",
    "latin_hypercube",
    "load",
    "mpc",
    "next_generation",
    "plot_bands",
    "plot_bifurcation",
    "plot_comparison",
    "plot_effective_r",
    "plot_flows",
    "plot_frontier",
    "plot_phase",
    "plot_r0",
    "plot_r0_sensitivity",
    "plot_tornado",
    "plot_trade_off",
    "pontryagin",
    "prcc",
    "r0",
    "r0_components",
    "r0_formula",
    "r0_sensitivity",
    "read_matrix",
    "read_samples",
    "read_sbml",
    "read_series",
    "read_values",
    "replan",
    "scan",
    "simulate",
    "solve",
    "threshold",
    "trade_off",
    "write_report",
    "write_sbml",
]


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"ocp.{module}"), name)
            return value
    raise AttributeError(f"module 'ocp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
