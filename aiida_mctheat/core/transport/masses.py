"""The masses and the mass variances of a conductivity's atoms, and the signs that they were given by mistake."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from ase.data import atomic_masses

from aiida_mctheat.core import Array, SettingsError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.symmetry import describe_symmetry
from aiida_mctheat.core.scattering.isotope import mass_variances
from aiida_mctheat.core.settings import KappaOptions
from aiida_mctheat.core.transport.composition import by_host, is_alloy, mixture


def assign_masses(crystal: Crystal, settings: KappaOptions, isotopes: bool) -> Crystal:
    """The crystal with the masses and the variances of the settings. Without `isotopes`, the variances are zero."""
    masses, variances = crystal.masses, np.zeros(len(crystal))
    mixed = _mixtures(crystal, settings)
    if settings.masses:
        masses = _spread(crystal, settings.masses, "masses", masses)
        _warn_if_foreign(crystal, masses)
    masses = _spread(crystal, {element: mass for element, (mass, _) in mixed.items()}, "composition", masses)
    if isotopes:
        given, own = settings.mass_variances, {element: variance for element, (_, variance) in mixed.items()}
        named = {*own, *(name.capitalize() for name in given)} if isinstance(given, Mapping) else set(own)
        complete = set(crystal.elements) <= named or (given and not isinstance(given, Mapping))
        variances = variances if complete else mass_variances(crystal)
        variances = _spread(crystal, given, "mass_variances", variances) if given else variances
        variances = _spread(crystal, own, "composition", variances)
    elif any(variance for _, variance in mixed.values()):
        warn("without 'isotope' scattering, 'composition' sets only the mean masses, and its disorder scatters nothing")
    if settings.mass_variances and (most := variances.max()) > 1:
        warn(f"'mass_variances' has {most:g}. It is Σ share × (1 − m/M)², mostly under 0.001, and not in amu²")
    result = replace(crystal, masses=masses, mass_variances=variances)
    _warn_if_unequal(result)
    return result


def _mixtures(crystal: Crystal, settings: KappaOptions) -> dict[str, tuple[float, float]]:
    """The mean mass and the variance that the composition gives, by the crystal's element."""
    if settings.composition is None:
        return {}
    sites = by_host(settings.composition, crystal.elements)
    for name in "masses", "mass_variances":
        given = getattr(settings, name)
        if given and not (isinstance(given, Mapping) and sites.keys().isdisjoint(map(str.capitalize, given))):
            raise SettingsError(f"'composition' sets {', '.join(sites)}, so '{name}' may only name other elements")
    if is_alloy(settings.composition):
        warn(
            f"the alloy {settings.composition} is a virtual crystal with mass disorder alone, in Tamura's "
            f"approximation: it keeps the cell and the force constants of {crystal.chemical_formula}, which no "
            "error covers"
        )
    return {element: mixture(site) for element, site in sites.items()}


def _spread(crystal: Crystal, values: Sequence[float] | Mapping[str, float], name: str, default: Array) -> Array:
    """(atoms,) a setting for each atom. The elements that a mapping leaves out keep their `default` (atoms,)."""
    if not isinstance(values, Mapping):
        return crystal.per_atom(values, name)
    named = {element.capitalize(): value for element, value in values.items()}
    if absent := [element for element in named if element not in crystal.elements]:
        raise SettingsError(f"'{name}' names {', '.join(absent)}, but the crystal has {', '.join(crystal.elements)}")
    return np.array([named.get(symbol, own) for symbol, own in zip(crystal.symbols, default, strict=True)])


def _warn_if_foreign(crystal: Crystal, masses: Array) -> None:
    """Warn of a mass that is no isotope's, or that suits another element of the crystal better."""
    weights = atomic_masses[crystal.numbers]
    off = np.abs(masses[:, None] - weights)
    own = off.diagonal()
    suspect = (own > 2.1 + 0.1 * weights) | (off.min(axis=1) < own - 0.5)
    if suspect.any():
        atom = int(suspect.argmax())
        symbol = crystal.symbols[atom]
        warn(
            f"'masses' gives {symbol} {masses[atom]:g} amu, and its atomic weight is {weights[atom]:g}. If that is "
            f"not meant, give them by name and with a decimal point, as in {symbol}={weights[atom]:g}"
        )


def _warn_if_unequal(crystal: Crystal) -> None:
    """Warn if the masses or the variances tell atoms apart that the structure makes equivalent."""
    symbols = np.array(crystal.symbols)
    unequal = [
        f"{symbol} the {name} {', '.join(f'{value:g}' for value in distinct)}"
        for name, values in (("masses", crystal.masses), ("mass variances", np.asarray(crystal.mass_variances)))
        for symbol in crystal.elements
        if len(distinct := np.unique(values[symbols == symbol])) > 1
    ]
    if unequal:
        plain = replace(crystal, masses=atomic_masses[crystal.numbers], mass_variances=None)
        if (higher := describe_symmetry(plain)) != (lower := describe_symmetry(crystal)):
            warn(
                f"equivalent atoms differ, with for {' and for '.join(unequal)}: κ is that of an ordered crystal, "
                f"{lower}, and not of {higher}"
            )
