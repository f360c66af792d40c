"""The conductivity and what it was computed from. The mesh has nq irreducible points, with n branches."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.transport import axes
from aiida_mctheat.core.transport.deviations import expected_deviation, untested
from aiida_mctheat.core.transport.experiment import experiment_spread

TENSORS = ("kappa", "kappa_sma", "kappa_collective", "kappa_coherent", "kappa_error", "kappa_bias")
ANHARMONIC = ("cross", "remainder")
"""The parts of κ that the anharmonic heat current adds: its cross term with the harmonic one, and its own integral."""
RELAXONS = ("share", "lifetime", "velocity", "mean_free_path", "frequency", "spread")


def relative_sizes(change: Array, kappa: Array) -> Array:
    """(..., 3) changes (..., 3, 3) over κ along its principal axes. An axis counts as a thousandth of the best."""
    frame = axes.principal_frame(kappa)
    values = axes.along(kappa, frame)
    return np.abs(axes.along(change, frame)) / np.maximum(values, 1e-3 * values.max() + 1e-300)


def relative_size(change: Array, kappa: Array) -> float:
    """The largest of the `relative_sizes`."""
    return float(relative_sizes(change, kappa).max())


def relative_noise(error: Array, kappa: Array) -> Array:
    """(3,) `relative_sizes` for the standard deviations (3, 3) of the components, which turn as no tensor does."""
    return relative_sizes(np.diag(error.diagonal()), kappa)


def total_error(budget: Mapping[str, float | None]) -> float:
    """The known relative errors of a budget, added in squares."""
    return math.hypot(*(error for error in budget.values() if error))


def unmeasured(budget: Mapping[str, float | None]) -> list[str]:
    """The sources of error that the total of a budget leaves out."""
    missing = [name for name in ("mesh", "md") if budget.get(name) is None]
    missing += [name for name in ("potential",) if name in budget and budget[name] is None]
    cutoffs = [error for name, error in budget.items() if name.startswith("cutoff")]
    missing += ["cutoffs"] if not cutoffs or None in cutoffs else []
    return missing + (["supercell"] if budget.get("supercell") is None else [])


def exceeded(budget: Mapping[str, float | None], limits: Mapping[Any, float]) -> list[str]:
    """The sources in a budget whose errors are unknown or beyond their limits."""
    return [name for name, error in budget.items() if name in limits and (error is None or error > limits[name])]


@dataclass(frozen=True, eq=False)
class Spectra:
    """The modes beyond the Markovian limit.

    Attributes:
        frequencies: (bins,) ω/2π in THz, evenly spaced from 0.
        widths: for each process with a memory, (nq, n, bins) Γ(ω)/2π in THz. The memory kernel is (Ω/ω) Γ(ω).
        shifts: (nq, n, bins) Δ(ω)/2π in THz, that kernel's Kramers–Kronig partner.
        functions: (nq, n, bins) χ''(ω) in 1/THz, as its mean over each bin.
        sum_rules: (2, nq, n) Ω ∫ χ''/ω dω and ∫ ωχ'' dω / Ω, which should be 1.
        stars: (n₁, n₂, n₃) the irreducible point of each point of the mesh.
        kappa_sma, kappa_coherent: (3, 3) the non-Markovian values, W/m/K.
    """

    frequencies: Array
    widths: dict[str, Array]
    shifts: Array
    functions: Array
    sum_rules: Array
    stars: Array
    kappa_sma: Array
    kappa_coherent: Array


@dataclass(frozen=True, eq=False)
class Insight:
    """What lies behind κ.

    Attributes:
        sizes, kappa_by_size: (sizes,) boundary mean free paths in nm, and (sizes, 3, 3) the full κ with each.
        relaxons: for each of `RELAXONS`, (relaxons,) by falling `share` of the single-mode and collective κ: the
            `lifetime` (ps), `velocity` (Å/ps), `mean_free_path` (Å) and mean `frequency` (THz). One whose relative
            `spread` of lifetimes is not small stands for several.
        gruneisen: (nq, n), or None without the third order.
    """

    sizes: Array
    kappa_by_size: Array
    relaxons: dict[str, Array]
    gruneisen: Array | None = None


@dataclass(frozen=True, eq=False)
class Conductivity:
    """κ at one temperature. Tensors are (3, 3), in W/m/K and in the input's Cartesian axes.

    Attributes:
        harmonic: the second order on the primitive cell, to which the mesh and the q-points refer.
        settings: as used, with the mesh, the scattering and any thickness filled in.
        error_budget: relative errors: of the `sampling` and, where they were sought, of the `mesh`, of the frames
            (`md`), of the `supercell`, of `cutoff_3` and `cutoff_4`, of the correction of a trained `potential`, and of
            the resolution of self-consistent `lines`. Each is that of its worst axis. None is one that was not found.
        mode_kappas: (nq, n, 3, 3) what each mode and its star add to `sma`, `collective`, `coherent` and any of
            `ANHARMONIC`.
        kappa_error: one standard deviation of the sampling noise in `kappa`; zero for exact sums.
        kappa_bias: the bias that has been taken off `kappa`: that of the sampling, and of any such correction.
        meshes, kappa_by_mesh: (meshes, 3) all that were solved, and (meshes, 3, 3) κ on each.
        qpoints, weights: (nq, 3) irreducible points in reduced coordinates, and (nq,) the points of the mesh that each
            stands for. On a graded mesh `mode_kappas` also has the heat of the waves that are too long for it.
        frequencies: (nq, n) THz.
        velocities: (nq, n, 3) Å/ps.
        heat_capacities: (nq, n) in units of k_B.
        mean_free_displacements: (nq, n, 3) the solution F of Ξ F = v, Å.
        coherence_lengths: (nq, n) how far each mode's coherent part carries heat, Å.
        widths: for each scattering process, (nq, n) half widths Γ/2π in THz; zero for built-in ones that are off.
        normal_widths: for `3ph` and `4ph`, the part of those from normal processes. The rest is Umklapp.
        engines: the one that summed each of those two, on the last mesh.
        kappa_one_shot: with self-consistent lines, κ without them and with the harmonic heat current alone.
        sigma_anh: that of the fit if its frames had this temperature, or else an estimate from the force constants.
        warnings: those of this calculation, after those of its frames and its force constants.
        origin: how those came about, as far as that is known.
        axis_errors: for some sources of `error_budget`, (3, 3) the tensor of their relative errors along each axis.
        born_effect: for a compound without Born charges, the relative change of κ by charges of the usual size.
    """

    harmonic: ForceConstants
    settings: KappaSettings
    error_budget: dict[str, float | None]
    mode_kappas: dict[str, Array]
    kappa_error: Array
    kappa_bias: Array
    meshes: Array
    kappa_by_mesh: Array
    qpoints: Array
    weights: Array
    frequencies: Array
    velocities: Array
    heat_capacities: Array
    mean_free_displacements: Array
    coherence_lengths: Array
    widths: dict[str, Array]
    normal_widths: dict[str, Array]
    spectra: Spectra | None = None
    insight: Insight | None = None
    engines: dict[str, str] = field(default_factory=dict)
    kappa_one_shot: Array | None = None
    sigma_anh: float | None = None
    warnings: tuple[str, ...] = ()
    origin: dict[str, Any] = field(default_factory=dict)
    axis_errors: dict[str, Array] = field(default_factory=dict)
    born_effect: float | None = None

    @property
    def crystal(self) -> Crystal:
        """The primitive cell."""
        return self.harmonic.crystal

    @property
    def mode_parts(self) -> dict[str, Array]:
        """`mode_kappas` in the usual order, with any two of `ANHARMONIC` as one, called `anharmonic`."""
        parts = {name: self.mode_kappas[name] for name in ("sma", "collective", "coherent")}
        if added := [self.mode_kappas[name] for name in ANHARMONIC if name in self.mode_kappas]:
            parts["anharmonic"] = np.sum(added, axis=0)
        return parts

    @property
    def kappa_sma(self) -> Array:
        """The single-mode part, of the relaxation-time approximation."""
        return self.mode_kappas["sma"].sum(axis=(0, 1))

    @property
    def kappa_collective(self) -> Array:
        """What the full Boltzmann equation adds to that."""
        return self.mode_kappas["collective"].sum(axis=(0, 1))

    @property
    def kappa_coherent(self) -> Array:
        """What the coherences of different branches carry."""
        return self.mode_kappas["coherent"].sum(axis=(0, 1))

    @property
    def kappa_anharmonic(self) -> Array:
        """What the anharmonic heat current adds; zero unless it was asked for."""
        return self.mode_parts.get("anharmonic", np.zeros((1, 1, 3, 3))).sum(axis=(0, 1))

    @property
    def kappa(self) -> Array:
        """The sum of all parts."""
        return self.kappa_sma + self.kappa_collective + self.kappa_coherent + self.kappa_anharmonic

    @property
    def principal_axes(self) -> Array:
        """(3, 3) the unit vectors along which `kappa` has its principal values, as rows."""
        return axes.principal_axes(self.kappa)

    @property
    def kappa_principal(self) -> Array:
        """(3,) the principal values, rising."""
        return np.sort(axes.along(self.kappa, self.principal_axes))

    @property
    def principal_budget(self) -> dict[str, list[float]]:
        """For each known error of `error_budget`, its relative size in each principal value."""
        found = {name: axes.along(each, self.principal_axes) for name, each in self.axis_errors.items()}
        return axes.budget_by_axis(self.error_budget, found)

    @property
    def kappa_principal_error(self) -> list[float] | None:
        """The standard error of each principal value, or None if one in `error_budget` is unknown."""
        return axes.principal_errors(self.kappa_principal, self.error_budget, self.principal_budget)

    @property
    def kappa_nonmarkovian(self) -> Array | None:
        """The non-Markovian single-mode and coherent parts, with the other parts as they are; None without spectra."""
        spectra, others = self.spectra, self.kappa_collective + self.kappa_anharmonic
        return spectra.kappa_sma + others + spectra.kappa_coherent if spectra else None

    @property
    def total_error(self) -> float:
        """The relative standard error of `kappa`, from all that `error_budget` knows."""
        return total_error(self.error_budget)

    @property
    def unmeasured(self) -> list[str]:
        """The sources of error that `total_error` leaves out."""
        return unmeasured(self.error_budget)

    @property
    def expected_deviation(self) -> dict[str, Any] | None:
        """How far the theory has been from molecular dynamics in like cases, or why that is `unmeasured`."""
        capacity = float(np.average(self.heat_capacities.mean(axis=1), weights=self.weights))
        heats, widths = self.mean(self.mode_kappas["sma"]), np.sum(list(self.widths.values()), axis=0)
        shares = (widths - self.widths["3ph"] - self.widths["4ph"]) / widths.clip(min=1e-300)
        elastic = float((heats * shares).sum() / (heats.sum() or 1))
        differences = untested(self.settings, self.origin, capacity, elastic)
        return expected_deviation(self.sigma_anh, self.settings.as_dict(), differences)

    def less_bias(self, bias: float) -> "Conductivity":
        """A copy in which every κ is multiplied by exp(−`bias`), for a relative `bias`."""
        factor, spectra, insight = math.exp(-bias), self.spectra, self.insight
        if spectra:
            parts = {name: factor * getattr(spectra, name) for name in ("kappa_sma", "kappa_coherent")}
            spectra = replace(spectra, **parts)
        return replace(
            self,
            mode_kappas={name: factor * values for name, values in self.mode_kappas.items()},
            kappa_bias=self.kappa_bias + (1 - factor) * self.kappa,
            kappa_by_mesh=factor * self.kappa_by_mesh,
            kappa_one_shot=None if self.kappa_one_shot is None else factor * self.kappa_one_shot,
            spectra=spectra,
            insight=insight and replace(insight, kappa_by_size=factor * insight.kappa_by_size),
        )

    def mean(self, tensor: Array) -> Any:
        """The mean (...) of the diagonal of a `tensor` (..., 3, 3), over the three axes or the two of a sheet."""
        return np.trace(tensor, axis1=-2, axis2=-1) / self.crystal.periodic.sum()

    def summary(self) -> dict[str, Any]:
        """The tensors, the errors, the settings and the warnings, as JSON values."""
        tensors = {name: getattr(self, name) for name in TENSORS}
        if self.kappa_one_shot is not None:
            tensors["kappa_one_shot"] = self.kappa_one_shot
        if self.settings.anharmonic_current:
            tensors["kappa_anharmonic"] = self.kappa_anharmonic
            tensors |= {f"kappa_{name}": self.mode_kappas[name].sum(axis=(0, 1)) for name in ANHARMONIC}
        if self.spectra:
            tensors["kappa_nonmarkovian"] = self.kappa_nonmarkovian
            tensors |= {f"{name}_nonmarkovian": getattr(self.spectra, name) for name in ("kappa_sma", "kappa_coherent")}
        return {
            "temperature": self.settings.temperature,
            **{name: tensor.tolist() for name, tensor in tensors.items()},
            "kappa_mean": float(self.mean(self.kappa)),
            "kappa_principal": self.kappa_principal.tolist(),
            "kappa_principal_error": self.kappa_principal_error,
            "principal_axes": self.principal_axes.tolist(),
            "principal_names": axes.axis_names(self.kappa, self.crystal),
            "principal_budget": self.principal_budget,
            "born_effect": self.born_effect,
            "error_budget": self.error_budget,
            "total_error": self.total_error,
            "unmeasured": self.unmeasured,
            "expected_deviation": self.expected_deviation,
            "experiment_spread": experiment_spread(self.origin),
            "mesh": list(self.settings.mesh or ()),
            "engines": self.engines,
            "atoms": self.crystal.atom_table(),
            "settings": self.settings.as_dict(),
            "warnings": list(self.warnings),
        }

    def by_mode(self) -> dict[str, Any]:
        """The q-points, frequencies and widths, and any insight, as JSON values."""
        arrays = {name: getattr(self, name) for name in ("qpoints", "weights", "meshes", "kappa_by_mesh")}
        arrays["frequencies_THz"] = self.frequencies
        arrays |= {f"gamma_{name}_THz": widths for name, widths in self.widths.items()}
        arrays |= {f"gamma_{name}_normal_THz": widths for name, widths in self.normal_widths.items()}
        values = {name: array.tolist() for name, array in arrays.items()}
        if insight := self.insight:
            values |= {"sizes_nm": insight.sizes.tolist(), "kappa_by_size": insight.kappa_by_size.tolist()}
            values["relaxons"] = {name: column.tolist() for name, column in insight.relaxons.items()}
            values |= {} if insight.gruneisen is None else {"gruneisen": insight.gruneisen.tolist()}
        return values
