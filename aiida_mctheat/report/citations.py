"""The works that a report asks its reader to cite."""

from aiida_mctheat import __version__

WORKS = {
    "mctheat": f"The aiida-mctheat developers, aiida-mctheat, version {__version__} (software).",
    "castellano": "A. Castellano, J. P. A. Batista, O. Hellman and M. J. Verstraete, arXiv:2411.14949.",
    "aiida": "S. P. Huber et al., Sci. Data 7, 300 (2020), doi:10.1038/s41597-020-00638-4.",
    "lammps": "A. P. Thompson et al., Comput. Phys. Commun. 271, 108171 (2022), doi:10.1016/j.cpc.2021.108171.",
    "abinit": "X. Gonze et al., Comput. Phys. Commun. 248, 107042 (2020), doi:10.1016/j.cpc.2019.107042.",
    "nequix": "T. Koker, M. Kotak and T. Smidt, arXiv:2508.16067.",
    "pft": "T. Koker, A. Gangan, M. Kotak, J. Marian and T. Smidt, arXiv:2601.07742.",
    "mtp": "A. V. Shapeev, Multiscale Model. Simul. 14, 1153 (2016), doi:10.1137/15M1054183.",
    "pod": "N. C. Nguyen and A. Rohskopf, J. Comput. Phys. 480, 112030 (2023).",
    "tdep": "O. Hellman, I. A. Abrikosov and S. I. Simak, Phys. Rev. B 84, 180301 (2011), "
    "doi:10.1103/PhysRevB.84.180301.",
    "sscha": "I. Errea, M. Calandra and F. Mauri, Phys. Rev. B 89, 064302 (2014), doi:10.1103/PhysRevB.89.064302.",
    "dipoles": "X. Gonze and C. Lee, Phys. Rev. B 55, 10355 (1997), doi:10.1103/PhysRevB.55.10355.",
    "tamura": "S. Tamura, Phys. Rev. B 27, 858 (1983), doi:10.1103/PhysRevB.27.858.",
    "wigner": "M. Simoncelli, N. Marzari and F. Mauri, Nat. Phys. 15, 809 (2019), doi:10.1038/s41567-019-0520-x.",
    "tetrahedra": "P. E. Blöchl, O. Jepsen and O. K. Andersen, Phys. Rev. B 49, 16223 (1994), "
    "doi:10.1103/PhysRevB.49.16223.",
    "sigma": "F. Knoop, T. A. R. Purcell, M. Scheffler and C. Carbogno, Phys. Rev. Materials 4, 083809 (2020), "
    "doi:10.1103/PhysRevMaterials.4.083809.",
}


class Citations:
    """Numbers the works in the order in which a text first cites them."""

    def __init__(self) -> None:
        self.cited: list[str] = []

    def __call__(self, *names: str) -> str:
        """The mark for some of `WORKS`, with a space before it; nothing for none."""
        self.cited += [name for name in names if name not in self.cited]
        return f" [{', '.join(str(self.cited.index(name) + 1) for name in names)}]" if names else ""

    @property
    def references(self) -> list[str]:
        return [WORKS[name] for name in self.cited]
