"""Chemical formulas: in Hill's order, in which they are stored and compared, and as chemists write them."""

from ase.data import chemical_symbols
from ase.formula import Formula
from ase.symbols import string2symbols

LANTHANOIDS, ACTINOIDS = chemical_symbols[57:72], chemical_symbols[89:104]
ELECTROPOSITIVE = [*string2symbols("RnXeKrArNeHeFrCsRbKNaLiRaBaSrCaMgBe"), *ACTINOIDS, *LANTHANOIDS, "Y", "Sc"]
OTHER_METALS = string2symbols("HfZrTiTaNbVWMoCrReTcMnOsRuFeIrRhCoPtPdNiAuAgCuHgCdZnTlInGaAlPbSnBiPo")
NON_METALS = string2symbols("BSiGeCSbAsPNHTeSeSAtIBrClOF")
"""With the two lists above, close to IUPAC's sequence of the elements, from the most electropositive."""
HALOGENS = {"F", "Cl", "Br", "I"}
LOW_VALENT = dict.fromkeys(("S", "Se", "Te", *HALOGENS), "TlAgCu") | {"O": "TlAgCuPbBiCdHgZnNiCoMnFe"}
"""By anion, the metals that precede those of a higher charge, as in CuFeS2 and PbTiO3."""


def hill_formula(formula: str) -> str:
    """One formula unit in Hill's order, from any spelling. Raises `ValueError` if it is no formula."""
    return str(Formula(formula).reduce()[0].format("hill"))


def chemical_formula(formula: str) -> str:
    """A formula as chemists write it, such as ZnO for OZn, and Ca(OH)2 for CaH2O2. Organic ones keep Hill's order."""
    counts: dict[str, int] = Formula(formula).count()
    metals = set(counts) - set(NON_METALS)
    if {"C", "H"} <= set(counts) and ("N" in counts or not metals):
        return str(Formula(formula).format("hill"))
    order = _sequence(counts)
    hydrogen, others = counts.get("H", 0), set(counts) - metals - {"H"}
    if hydrogen == 4 * counts.get("N", -1) and len(counts) > 2:
        counts["NH4"], order = counts.pop("N"), ["NH4", *order]
        del counts["H"]
    elif metals and others == {"O"} and 0 < hydrogen <= counts["O"]:
        counts["OH"], counts["O"], order = counts.pop("H"), counts["O"] - hydrogen, [*order, "OH"]
    elif hydrogen and "O" in others:  # an acid, or its salt
        order.insert(order.index("B"), order.pop(order.index("H")))
    return "".join(_term(name, counts[name]) for name in order if counts.get(name))


def _sequence(counts: dict[str, int]) -> list[str]:
    """All the elements, in the order that suits a compound with so many atoms of each."""
    anion = next((name for name in ("O", *reversed(NON_METALS)) if name in counts), "")
    early = string2symbols(LOW_VALENT[anion]) if anion in LOW_VALENT else []
    order = list(dict.fromkeys([*ELECTROPOSITIVE, *early, *OTHER_METALS, *chemical_symbols[104:], *NON_METALS]))
    halogens = sum(counts.get(name, 0) for name in HALOGENS)
    if 0 < counts.get("O", 0) <= halogens and set(counts) & {*OTHER_METALS, *LANTHANOIDS}:  # BiOCl, but NaClO3
        order.insert(order.index("I"), order.pop(order.index("O")))
    return order


def _term(name: str, count: int) -> str:
    if count == 1:
        return name
    return f"{name}{count}" if name in chemical_symbols else f"({name}){count}"
