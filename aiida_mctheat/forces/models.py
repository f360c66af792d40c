"""Machine-learned models as sources of forces: a file of weights, or a foundation model by name."""

import contextlib
import hashlib
import importlib.util
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from ase.data import chemical_symbols

from aiida_mctheat.core.errors import FormatError, MissingElementError, MissingExecutableError, SettingsError
from aiida_mctheat.forces.source import Evaluator, ForceSource

HEADER_BYTES = 2**16
FOUNDATION_ELEMENTS = [*chemical_symbols[1:84], *chemical_symbols[89:95]]
"""Those of the Materials Project's trajectories and of OMat24, on which all the named models were trained."""


def _nep(model: str, named: bool) -> tuple[Any, Any]:
    from nep_adapters.ase import NepAseCalculator

    return NepAseCalculator(model), model


def _nequix(model: str, named: bool) -> tuple[Any, Any]:
    from aiida_mctheat.forces.nequix.calculator import NequixCalculator
    from aiida_mctheat.forces.nequix.weights import UnknownNetworkError, read_network

    def packaged() -> Any:
        from nequix import calculator

        given = {"model_name" if named else "model_path": model}
        return calculator.NequixCalculator(**given, backend="jax", use_kernel=False)

    path = Path(f"~/.cache/nequix/models/{model}.nqx").expanduser() if named else Path(model)
    if not path.exists():
        packaged()  # which downloads it
    try:
        return NequixCalculator(read_network(path)), path
    except UnknownNetworkError as error:
        if not importlib.util.find_spec("nequix"):
            raise MissingExecutableError(f"{error}, so it needs the package: pip install nequix") from None
        return packaged(), path


def _sevennet(model: str, named: bool) -> tuple[Any, Any]:
    from sevenn.calculator import SevenNetCalculator
    from sevenn.util import pretrained_name_to_path

    path = pretrained_name_to_path(model) if named else model
    return SevenNetCalculator(path), path


def _mace(model: str, named: bool) -> tuple[Any, Any]:
    from mace.calculators import MACECalculator
    from mace.calculators.foundations_models import download_mace_mp_checkpoint

    path = download_mace_mp_checkpoint(MACE_NAMES[model]) if named else model
    return MACECalculator(model_paths=path, default_dtype="float64"), path


class Family(NamedTuple):
    """Models that one package runs. `load` gives the ASE calculator and the file of its weights."""

    module: str
    package: str
    suffix: str
    names: tuple[str, ...]
    load: Callable[[str, bool], tuple[Any, Any]]


MACE_NAMES = {"mace-omat-0": "medium-omat-0", "mace-mpa-0": "medium-mpa-0", "mace-mp-0": "medium"}
NEQUIX_NAMES = "nequix-oam-1-pft", "nequix-oam-1", "nequix-omat-1", "nequix-mp-1-pft", "nequix-mp-1"
FAMILIES = {
    "nep": Family("nep_adapters", "nep-adapters", ".txt", (), _nep),
    "nequix": Family("nequix", "nequix", ".nqx", NEQUIX_NAMES, _nequix),
    "sevennet": Family("sevenn", "sevenn", ".pth", ("7net-l3i5", "7net-0", "7net-omat"), _sevennet),
    "mace": Family("mace", "mace-torch", ".model", tuple(MACE_NAMES), _mace),
}
"""The name of a family stands for the first of its models."""


def _sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _listed_elements(family: str, name: str, head: bytes) -> list[str] | None:
    """Those on the first line of a file. The files of PyTorch are pickles, which only their package should open."""
    line = head.decode("utf-8-sig", errors="replace").partition("\n")[0]
    try:
        if family == "nequix":
            return [chemical_symbols[number] for number in json.loads(line)["atomic_numbers"]]
        if family == "nep":
            kind, count, *elements = line.split()
            if int(count) != len(elements) or kind.endswith(("dipole", "polarizability")):
                raise ValueError
            return elements
    except (ValueError, KeyError, IndexError, TypeError):
        raise FormatError(f"{name} does not start as a {family} potential does: is it whole?") from None
    return None


class ModelSource(ForceSource):
    """A machine-learned model."""

    MOVES_ATOMS = True
    method: Literal["model"] = "model"
    model: str
    """A name, or a file."""
    family: Literal["nep", "nequix", "sevennet", "mace"]
    sha256: str | None = None
    """Of the file. A named model has its hash in the results of each job, since its package finds the weights."""

    @classmethod
    def of(cls, model: str | Path) -> tuple[Self, dict[str, Path]]:
        """The source for a file or a name, and the files that it needs in its folder."""
        if (path := Path(model)).is_file():
            with path.open("rb") as stream:
                is_nep = stream.read(8).removeprefix(b"\xef\xbb\xbf").startswith(b"nep")
            fitting = [name for name, each in FAMILIES.items() if each.suffix == path.suffix.lower() and name != "nep"]
            if not (is_nep or fitting):
                raise FormatError(f"{path} is no NEP file, and no Nequix (.nqx), SevenNet (.pth) or MACE (.model) one")
            family = "nep" if is_nep else fitting[0]
            name = f"model-{path.stem}{FAMILIES[family].suffix}"
            return cls(model=name, family=family, sha256=_sha256(path)), {name: path}
        word = str(model).lower()
        for family, each in FAMILIES.items():
            if each.names and word in (family, *each.names):
                return cls(model=each.names[0] if word == family else word, family=family), {}
        known = ", ".join(name for each in FAMILIES.values() for name in each.names)
        raise SettingsError(f"the model {str(model)!r} is neither a file nor one of {known}")

    @property
    def packages(self) -> tuple[str, ...]:
        return (FAMILIES[self.family].package,)

    @property
    def is_quick(self) -> bool:
        return self.family == "nep"

    @property
    def doubts(self) -> tuple[str, ...]:
        return ("that the model was trained on crystals like this one",)

    def check(self, elements: Sequence[str], read: Callable[[str, int], bytes]) -> None:
        known = FOUNDATION_ELEMENTS
        if self.sha256:
            known = _listed_elements(self.family, self.model, read(self.model, HEADER_BYTES)) or list(elements)
        if missing := [element for element in elements if element not in known]:
            covered = ", ".join(known) if len(known) < 20 else f"{len(known)} other elements"
            raise MissingElementError(f"the model {self.model} lacks {', '.join(missing)}: it has {covered}")

    def require_package(self) -> None:
        """Raise `MissingExecutableError` unless this Python can run the model."""
        family, built_in = FAMILIES[self.family], self.family == "nequix" and self.sha256
        if not (built_in or importlib.util.find_spec(family.module)):
            raise MissingExecutableError(
                f"the model {self.model} needs the extra '{self.family}'. Install it with: "
                f"{sys.executable} -m pip install {family.package}"
            )

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        self.require_package()
        self.check(elements, lambda name, size: (folder / name).read_bytes()[:size])
        model = str(folder / self.model) if self.sha256 else self.model
        try:
            with contextlib.redirect_stdout(sys.stderr):  # standard output may be our JSON
                calculator, weights = FAMILIES[self.family].load(model, not self.sha256)
        except Exception as error:  # the package's own, as when it cannot download
            advice = "" if self.sha256 else ". Without a network, give the file of its weights"
            raise SettingsError(f"{self.model} cannot be loaded ({type(error).__name__}: {error}){advice}") from None
        evaluator = Evaluator(calculator)
        evaluator.provenance = {"model": self.model, "weights_sha256": _sha256(Path(weights))}
        return evaluator
