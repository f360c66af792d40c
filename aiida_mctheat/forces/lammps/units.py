"""LAMMPS' systems of units. Our scripts convert what they write, so every record is in eV, ps and bar."""

from typing import NamedTuple


class Units(NamedTuple):
    """How many of a system's own units make a ps, an eV and a bar. Lengths are in Å, and masses in amu."""

    name: str
    ps: float
    ev: float
    bar: float

    def time(self, picoseconds: float) -> str:
        """A time as a script writes it."""
        return f"{picoseconds * self.ps:.12g}"

    def pressure(self, gigapascals: float) -> str:
        """A pressure as a script writes it."""
        return f"{1e4 * gigapascals * self.bar:.12g}"


METAL = Units("metal", 1.0, 1.0, 1.0)
SYSTEMS = {"metal": METAL, "real": Units("real", 1000.0, 23.060549, 1 / 1.01325)}
