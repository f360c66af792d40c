"""A posed problem with its phonons and its scattering processes: what a run and a forecast both start from."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.mesh import first_zone
from aiida_mctheat.core.harmonic.phonons import Phonons, compute_phonons
from aiida_mctheat.core.harmonic.smearing import Smearing
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.scattering.anharmonic import Anharmonic
from aiida_mctheat.core.scattering.isotope import Isotopes
from aiida_mctheat.core.scattering.matrix import Plan
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.team import Team
from aiida_mctheat.core.transport.allocation import Budget, make_budgets
from aiida_mctheat.core.transport.diagonal import mode_weights
from aiida_mctheat.core.transport.memory import require_room
from aiida_mctheat.core.transport.problem import Problem, pose


@dataclass(frozen=True, eq=False)
class Job:
    """Everything but the rows of Ξ.

    Attributes:
        plan: the densities of the first round.
        heat_capacities, weights: (rows, n) in units of k_B, and from `mode_weights`.
    """

    problem: Problem
    team: Team
    budgets: dict[str, Budget]
    plan: Plan
    phonons: Phonons
    statistics: Statistics
    smearing: Smearing
    heat_capacities: Array
    weights: Array
    anharmonic: dict[str, Anharmonic]
    isotopes: Isotopes | None

    @classmethod
    def prepare(cls, constants: ForceConstants, settings: KappaSettings, team: Team) -> Self:
        """Check the inputs, refuse a job that cannot fit, and find the phonons."""
        problem = pose(constants, settings, team.memory)
        budgets = make_budgets(problem)
        plan = {name: budget.first() for name, budget in budgets.items()}
        require_room(problem, plan, team)

        phonons = compute_phonons(problem.constants, problem.mesh)
        statistics = Statistics(settings.temperature, settings.classical)
        capacities = statistics.heat_capacities(phonons.frequencies)
        smearing = Smearing(settings.sigma, settings.smearing_scale)
        anharmonic, zone = {}, first_zone(phonons.crystal, problem.mesh)
        for name, budget in budgets.items():
            # Single precision is twice as fast. Its error, some 1e-6, is far under that of any mesh or sampling.
            dtype = np.float64 if budget.is_exact(plan[name]) and budget.is_cheap else np.float32
            term = problem.constants.terms[budget.sampler.order]
            anharmonic[name] = Anharmonic(
                term, phonons, statistics, smearing, budget.sampler, zone, settings.seed, dtype
            )
        variances = np.asarray(problem.constants.crystal.mass_variances)
        isotopes = Isotopes(phonons, variances, smearing, team) if variances.any() else None
        weights = mode_weights(phonons, capacities, problem.settings.thickness)
        return cls(
            problem, team, budgets, plan, phonons, statistics, smearing, capacities, weights, anharmonic, isotopes
        )
