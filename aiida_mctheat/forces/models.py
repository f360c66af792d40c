"""Machine-learned models as sources of forces: a file of weights, or a foundation model by name."""

import contextlib
import hashlib
import importlib.util
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple, Self

from ase.data import chemical_symbols
from pydantic import Field, StrictBool

from aiida_mctheat.core import FormatError, MctheatError, MissingElementError, MissingExecutableError, SettingsError
from aiida_mctheat.forces.dispersion import CalculatorSource
from aiida_mctheat.forces.nep.calculator import NepEvaluator
from aiida_mctheat.forces.nep.file import read_header
from aiida_mctheat.forces.nequix.weights import SHA256, UnknownNetworkError, fetch, read_network
from aiida_mctheat.forces.source import Evaluator

FOUNDATION_ELEMENTS = [*chemical_symbols[1:84], *chemical_symbols[89:95]]
"""Those of the Materials Project's trajectories and of OMat24, on which the named models were trained."""


def _nequix(path: Path, device: str = "cpu", use_kernel: bool = False) -> Evaluator:
    from aiida_mctheat.forces.nequix.calculator import NequixCalculator, NequixEvaluator

    reason = "the model is to run on a GPU or another device of JAX"
    if device == "cpu" and not use_kernel:
        try:
            return NequixEvaluator(NequixCalculator(read_network(path)))
        except UnknownNetworkError as error:
            reason = str(error)
    if not importlib.util.find_spec("nequix"):
        raise MissingExecutableError(f"{reason}, so it needs the package: pip install nequix")
    import jax
    from nequix import calculator

    platform, _, index = device.partition(":")
    jax.config.update("jax_default_device", jax.devices(platform)[int(index or 0)])
    jax.config.update("jax_default_matmul_precision", "highest")  # a GPU would keep only three digits
    return Evaluator(calculator.NequixCalculator(model_path=path, backend="jax", use_kernel=use_kernel))


def _find_sevennet(name: str) -> str:
    from sevenn.util import pretrained_name_to_path

    return pretrained_name_to_path(name)


def _sevennet(path: Path, **options: str | bool) -> Evaluator:
    from sevenn.calculator import SevenNetCalculator

    calculator = SevenNetCalculator(str(path), **options)
    if options.get("modal") and not calculator.modal:
        raise SettingsError("this model has one fidelity, so leave out 'modal'")
    return Evaluator(calculator)


def _find_mace(name: str) -> str:
    from mace.calculators.foundations_models import download_mace_mp_checkpoint

    return download_mace_mp_checkpoint(MACE_NAMES[name])


def _mace(path: Path, **options: str | bool) -> Evaluator:
    from mace.calculators import MACECalculator

    calculator = MACECalculator(model_paths=str(path), **{"default_dtype": "float64", **options})
    if "head" in options and options["head"] not in calculator.available_heads:  # it would take its last one
        raise SettingsError(f"the model has no head {options['head']!r}, only {', '.join(calculator.available_heads)}")
    return Evaluator(calculator)


class Family(NamedTuple):
    """Models that one of some `packages` runs."""

    module: str | None  # That of the first package, if it must be installed.
    packages: tuple[str, ...]
    suffix: str
    load: Callable[..., Evaluator]  # Opens a file of weights, with some of the `options` as keywords.
    options: tuple[str, ...]
    names: tuple[str, ...] = ()
    find: Callable[[str], Path | str] = Path  # Gives the file for one of the `names`, after any download.


MACE_NAMES = {
    "mace-omat-0": "medium-omat-0",
    "mace-mpa-0": "medium-mpa-0",
    "mace-mp-0": "medium",
    "mace-matpes-pbe-0": "mace-matpes-pbe-0",
    "mace-matpes-r2scan-0": "mace-matpes-r2scan-0",
    "mace-mh-1": "mh-1",
}
MACE_OPTIONS = "device", "head", "default_dtype", "enable_cueq", "enable_oeq"
SEVENNET_NAMES = "7net-l3i5", "7net-0", "7net-omat", "7net-mf-0", "7net-mf-ompa", "7net-omni"
SEVENNET_OPTIONS = "device", "modal", "enable_cueq", "enable_oeq", "enable_flash"
FAMILIES = {
    "nep": Family("nep_adapters", ("nep-adapters", "calorine"), ".txt", NepEvaluator, ("device",)),
    "nequix": Family(None, ("nequix",), ".nqx", _nequix, ("device", "use_kernel"), (*SHA256,), fetch),
    "sevennet": Family("sevenn", ("sevenn",), ".pth", _sevennet, SEVENNET_OPTIONS, SEVENNET_NAMES, _find_sevennet),
    "mace": Family("mace", ("mace-torch",), ".model", _mace, MACE_OPTIONS, (*MACE_NAMES,), _find_mace),
}
"""The name of a family stands for the first of its models."""
PBE_LEVELS = "pbe", "mpa", "omat24", "matpes_pbe", "omat_pbe", "mp_pbe_refit_add"
"""The fidelities and heads that stand for PBE, as a named model without any does."""


def _sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _listed_elements(family: str, name: str, head: bytes) -> list[str] | None:
    """Those on the first line of a file. The files of PyTorch are pickles, which only their package should open."""
    lines = head.decode("utf-8-sig", errors="replace").split("\n")
    if family == "nep":
        return read_header(lines, name).elements
    if family != "nequix":
        return None
    try:
        return [chemical_symbols[number] for number in json.loads(lines[0])["atomic_numbers"]]
    except (ValueError, KeyError, IndexError, TypeError):
        raise FormatError(f"{name} does not start as a Nequix model does: is it whole?") from None


class ModelSource(CalculatorSource):
    """A machine-learned model."""

    is_model: ClassVar = True
    doubts: ClassVar = ("that the model was trained on crystals like this one",)
    method: Literal["model"] = "model"
    model: str
    """A name, or a file."""
    family: Literal["nep", "nequix", "sevennet", "mace"]
    sha256: str | None = None
    """Of the file. A named model has its hash in the results of each job, since that job finds the weights."""
    options: dict[str, str | StrictBool] = Field(default_factory=dict, exclude_if=lambda options: not options)
    """Some of those of its family, such as `device`."""

    @classmethod
    def of(cls, model: str | Path, options: Mapping[str, object] | None = None) -> tuple[Self, dict[str, Path]]:
        """The source for a file or a name, and the files that it needs in its folder."""
        source, files = cls._find(model)
        options = {"modal" if name == "fidelity" else name: value for name, value in (options or {}).items()}
        if unknown := [name for name in options if name not in FAMILIES[source.family].options]:
            known = ", ".join(FAMILIES[source.family].options)
            raise SettingsError(f"a model of the family {source.family} has no option {unknown[0]!r}, only {known}")
        for name, value in options.items():
            is_switch = name.startswith(("use_", "enable_"))
            if not isinstance(value, bool if is_switch else str):
                wanted = "true or false" if is_switch else "a name, such as cuda:0" if name == "device" else "a name"
                raise SettingsError(f"the model's option {name!r} must be {wanted}, not {value!r}")
        return source.updated(options=options), files

    @classmethod
    def _find(cls, model: str | Path) -> tuple[Self, dict[str, Path]]:
        if (path := Path(model)).is_file():
            with path.open("rb") as stream:
                is_nep = stream.read(80).decode("utf-8-sig", errors="replace").lstrip().lower().startswith("nep")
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
        return FAMILIES[self.family].packages + super().packages

    @property
    def is_quick(self) -> bool:
        return self.family == "nep"

    @property
    def functional(self) -> str | None:
        if self.sha256:  # a file may have been trained on anything
            return "pbe" if self.sha256 in SHA256.values() else None
        level = str(self.options.get("modal") or self.options.get("head") or self.model).lower()
        if "r2scan" in level:
            return "r2scan"
        return "pbe" if level in PBE_LEVELS or level == self.model else None

    def check(self, elements: Sequence[str], read: Callable[[str, int], bytes]) -> None:
        known = FOUNDATION_ELEMENTS
        if self.sha256:
            known = _listed_elements(self.family, self.model, read(self.model, 2**16)) or list(elements)
        if missing := [element for element in elements if element not in known]:
            covered = ", ".join(known) if len(known) < 20 else f"{len(known)} other elements"
            raise MissingElementError(f"the model {self.model} lacks {', '.join(missing)}: it has {covered}")

    def require_package(self) -> None:
        """Raise `MissingExecutableError` unless this Python can run the model."""
        family = FAMILIES[self.family]
        if family.module and not importlib.util.find_spec(family.module):
            raise MissingExecutableError(
                f"the model {self.model} needs the extra '{self.family}'. Install it with: "
                f"{sys.executable} -m pip install {family.packages[0]}"
            )

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        self.require_package()
        self.check(elements, lambda name, size: (folder / name).read_bytes()[:size])
        family, weights = FAMILIES[self.family], None
        try:
            with contextlib.redirect_stdout(sys.stderr):  # standard output may be our JSON
                weights = folder / self.model if self.sha256 else Path(family.find(self.model))
                evaluator = family.load(weights, **self.options)
        except MctheatError:
            raise
        except Exception as error:  # the package's own
            advice = f"Check its options ({', '.join(family.options)}), which --set reference.NAME=VALUE gives"
            advice = advice if weights else "Without a network, give the file of its weights"
            raise SettingsError(f"{self.model} cannot be loaded ({type(error).__name__}: {error}). {advice}") from None
        evaluator.provenance = {"model": self.model, "weights_sha256": _sha256(weights)}
        return self.with_dispersion(evaluator)
