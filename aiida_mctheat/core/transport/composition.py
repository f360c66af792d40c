"""The mean mass and Tamura's mass variance of each site, from a formula such as 11BAs or Si0.5Ge0.5."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from aiida_mctheat.core import SettingsError

SPECIES = re.compile(r"[\s+,]*([1-9]\d*)?([A-Z][a-z]?)(0?\.\d+|1\.0+)?[\s+,]*")
"""A mass number, an element and its share of a site. A share has a point, so the 18 of 7Li18O is a mass number."""
HEAVY_HYDROGEN = {"D": 2, "T": 3}
SLACK = 2e-3  # By which the shares of a site may miss 1, as three times 0.333 does.


class Species(NamedTuple):
    """An isotope, or an element of natural abundance if it has no `mass_number`, with its `share` of a site."""

    element: str
    mass_number: int | None
    share: float


def mixture(site: list[Species]) -> tuple[float, float]:
    """The mean mass M in amu, and g = Σ share × (1 − m/M)² over the isotopes of all the species on a site."""
    masses, shares = np.array([pair for species in site for pair in _isotopes(species)]).T
    mean = float(np.average(masses, weights=shares))
    return mean, float(np.average((masses / mean - 1) ** 2, weights=shares)) if len(set(masses)) > 1 else 0.0


def _isotopes(species: Species) -> list[tuple[float, float]]:
    """The mass in amu of each isotope, and its share of the site."""
    import periodictable

    element = periodictable.elements.symbol(species.element)
    if species.mass_number:
        return [(element[species.mass_number].mass, species.share)]
    natural = [(each.mass, each.abundance) for each in element if each.abundance > 0] or [(element.mass, 1.0)]
    total = sum(abundance for _, abundance in natural)
    return [(mass, species.share * abundance / total) for mass, abundance in natural]


def _miswritten(formula: str, fault: str) -> SettingsError:
    examples = "as in 28Si, 11BAs, In0.53Ga0.47As or 28Si0.9+29Si0.1. Leave out the counts of a formula unit"
    return SettingsError(f"the composition {formula!r} {fault}. Write it {examples}")


def _species(formula: str) -> Iterator[Species]:
    import periodictable

    if count := re.search(r"(?<![.₀-₉])[₀-₉]+(?![.₀-₉])|(?<![.\d])\d+[DT](?![a-z])", formula):
        raise _miswritten(formula, f"has a count in {count[0]!r}")
    # A superscript starts a species, even right after the last one's share.
    text, at = unicodedata.normalize("NFKC", re.sub(r"[⁰¹²³⁴-⁹]+", r" \g<0>", formula)), 0
    known = {element.symbol: element for element in periodictable.elements if element.number}
    while at < len(text):
        if not (found := SPECIES.match(text, at)) or found[2] not in (*known, *HEAVY_HYDROGEN):
            raise _miswritten(formula, f"cannot be read from {text[at:]!r} on")
        element, number = ("H", HEAVY_HYDROGEN[found[2]]) if found[2] in HEAVY_HYDROGEN else (found[2], None)
        number, at = int(found[1]) if found[1] else number, found.end()
        if number and number not in known[element].isotopes:
            raise _miswritten(formula, f"has {number}{element}, which is no isotope")
        before = re.search(r"[A-Z][a-z]?$", text[: found.start(1)]) if found[1] else None
        if before and any(each.isotope == number and each.abundance for each in known.get(before[0], ())):
            raise SettingsError(
                f"in the composition {formula!r}, {number} would be the mass number of {element}. Write "
                f"{number}{before[0]} for that isotope of {before[0]}, or else put a space before the number"
            )
        if found[3] and found.end(3) == at and (after := SPECIES.match(text, at)) and not after[1]:
            _refuse_hidden_isotope(formula, element, found[3], known.get(after[2]))
        yield Species(element, number, float(found[3] or 1))


def _refuse_hidden_isotope(formula: str, element: str, share: str, following: Any) -> None:
    """Raise if the last digits of a share may be the next element's mass number, and the sum could not tell."""
    for cut in range(max(share.index(".") + 2, len(share) - 3), len(share)):
        rest, number = share[:cut], share[cut:]
        likely = (each.isotope for each in following or () if each.abundance or following.symbol == element)
        if number in map(str, likely) and float(share) - float(rest) <= 2 * SLACK:
            raise SettingsError(
                f"in the composition {formula!r}, {share}{following.symbol} can be read in two ways. Write "
                f"{rest}+{number}{following.symbol} for that isotope, or else {share}+{following.symbol}, and put "
                "such a + after every share"
            )


def parse_composition(formula: str) -> list[list[Species]]:
    """The species of each site. A site ends where the shares have added up to 1."""
    sites, filled = list[list[Species]](), 1.0
    for species in _species(formula):
        if filled > 1 - 1e-9 or (filled > 1 - SLACK and filled + species.share > 1 + 1e-9):
            sites, filled = [*sites, []], 0.0
        sites[-1].append(species)
        filled += species.share
        if filled > 1 + SLACK:
            break
    if not sites or not math.isclose(filled, 1, abs_tol=SLACK):
        raise _miswritten(formula, f"fills a site to {filled if sites else 0:g}, and not to 1")
    return sites


def by_host(formula: str, elements: list[str]) -> dict[str, list[Species]]:
    """The species of each site, by the one among a crystal's `elements` that the site names."""
    sites = {}
    for site in parse_composition(formula):
        names = list(dict.fromkeys(species.element for species in site))
        if len(hosts := [name for name in names if name in elements]) != 1:
            raise SettingsError(
                f"each site of the composition {formula!r} must name just one element of the crystal, which has "
                f"{', '.join(elements)}. The site of {' and '.join(names)} names {len(hosts)}"
            )
        if hosts[0] in sites:
            raise SettingsError(f"the composition {formula!r} fills the site of {hosts[0]} twice")
        sites[hosts[0]] = site
    return sites


def is_alloy(formula: str | None) -> bool:
    """Whether a site holds more than one element."""
    sites = parse_composition(formula) if formula else []
    return any(len({species.element for species in site}) > 1 for site in sites)
