"""The settings of each step. One model serves the Python call, the command line and the CalcJob."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator, model_validator
from pydantic.types import NonNegativeFloat, PositiveFloat, PositiveInt
from pydantic_core import ErrorDetails, to_jsonable_python

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.calibration import SMEARING_SCALE

Grid = tuple[PositiveInt, PositiveInt, PositiveInt]
Engine = Literal["auto", "sampled", "time-domain"]
Improvable = Literal["md", "supercell", "cutoff_3", "cutoff_4"]
SymmetryTolerance = Annotated[float, Field(ge=1e-6, le=0.2)]
SYMMETRY_TOLERANCE = 1e-3  # Å, for a structure that comes with forces.
STRUCTURE_TOLERANCE = 0.01
"""Å, at the start of a workflow. Structure files often have three decimals, and sampling relaxes them anyway."""
CHECKPOINT_INTERVAL = 20.0  # Seconds.
SCATTERING = "3ph", "4ph", "isotope"  # The processes that the setting `scattering` chooses from.


def _most_telling(problems: list[ErrorDetails]) -> list[ErrorDetails]:
    """For a setting that takes several forms, the problems of the form that its value has."""
    fitting = [problem for problem in problems if problem["type"] not in ("tuple_type", "dict_type")]
    names = {problem["loc"][:1] for problem in fitting}
    others = {problem["loc"][:1]: problem for problem in reversed(problems) if problem["loc"][:1] not in names}
    return [*fitting, *others.values()]


def _as_list(array: Any) -> Any:
    if not hasattr(array, "tolist"):
        raise SettingsError(f"setting 'processes' holds {array!r}, which is no JSON value and no array")
    return array.tolist()


class Settings(BaseModel):
    """Frozen settings. An unknown key or a bad value raises `SettingsError`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise SettingsError("; ".join(map(self._explain, _most_telling(error.errors())))) from None

    @classmethod
    def _explain(cls, problem: ErrorDetails) -> str:
        if not problem["loc"]:
            return str(problem["msg"])
        name = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            return cls._unknown(name)
        if problem["type"] == "missing" and len(problem["loc"]) == 1:
            return f"the setting '{name}' is required"
        text = "give several values, as in 9,9,9" if problem["type"] == "tuple_type" else problem["msg"]
        return f"setting '{name}' = {problem['input']!r}: {text}"

    @classmethod
    def _unknown(cls, name: str) -> str:
        if name == "temperature":
            return "'temperature' is an input of its own here, not a setting"
        close = difflib.get_close_matches(name, cls.model_fields, n=1)
        hint = f"did you mean '{close[0]}'?" if close else f"known: {', '.join(cls.model_fields)}"
        return f"unknown setting '{name}' ({hint})"

    @classmethod
    def check_names(cls, names: Iterable[str]) -> None:
        """Raise `SettingsError` unless all `names` are those of these settings."""
        if unknown := [cls._unknown(name) for name in names if name not in cls.model_fields]:
            raise SettingsError("; ".join(unknown))

    @classmethod
    def required(cls) -> set[str]:
        """The names of those that have no default."""
        return {name for name, field in cls.model_fields.items() if field.is_required()}

    @classmethod
    def at(cls, temperature: float, values: Mapping[str, Any]) -> Self:
        """The settings with a `temperature` in K, and the other `values`, which several temperatures may share."""
        if "temperature" in values:
            raise SettingsError(cls._unknown("temperature"))
        return cls(temperature=temperature, **values)

    def as_dict(self) -> dict[str, Any]:
        """The settings as JSON values."""
        return self.model_dump(mode="json")

    def updated(self, **values: Any) -> Self:
        """A validated copy in which `values` replace the settings of their names."""
        return type(self)(**{**self.as_dict(), **values})


class FitSettings(Settings):
    """Settings of the force-constant fit."""

    cutoffs: Annotated[tuple[PositiveFloat, ...], Field(min_length=1, max_length=3)]
    """Longest distance between two atoms of a cluster, in Å, for orders 2, 3 and 4."""
    whole_supercell: tuple[Literal[2, 3], ...] = ()
    """Orders that take every cluster of the supercell, as in phono3py, in place of those within their cutoffs."""
    fixed_cutoffs: bool = False
    """Keep the cutoff of order 2 even where small displacements show forces beyond it."""
    method: Literal["successive", "orthogonal", "joint"] | None = None
    """`successive` for thermal frames and `joint` for finite displacements if left out."""
    solver: Literal["auto", "dense", "iterative"] = "auto"
    """`iterative` takes memory in proportion to the unknowns, and regularises few frames. `auto` has it for many."""
    rotational_invariance: bool = True
    """Impose the rotational and Huang conditions at second order, unless there are Born charges."""
    stress_free: bool = False
    """Impose those of a relaxed crystal, whatever stress the frames show."""
    blocks: Annotated[int, Field(ge=3, le=20)] | None = None
    """Also fit without each of so many blocks of frames, from which κ gets the error of the dynamics."""
    shortened: bool = False
    """Also fit each order with a shorter range, from which κ gets the errors of the supercell and of the cutoffs."""
    weighted: bool = False
    """Weigh the force on each mode of thermal frames by how far it moves, so that soft modes count as stiff ones do."""
    centred: bool = False
    """Fit the fluctuations about each atom's mean force, so that order 3 need not cancel its own mean."""
    symmetry_tolerance: SymmetryTolerance | None = None
    """Å by which an atom or a lattice vector may miss the symmetry. The crystal's own, or 0.001, if left out."""

    @model_validator(mode="after")
    def _fitted(self) -> Self:
        if max(self.whole_supercell, default=2) > len(self.cutoffs) + 1:
            raise SettingsError("setting 'whole_supercell' names order 3, and 'cutoffs' stop at order 2")
        return self

    @property
    def ranges(self) -> dict[int, float | None]:
        """The cutoff by order, or None for the whole supercell."""
        return {k: None if k in self.whole_supercell else cutoff for k, cutoff in enumerate(self.cutoffs, start=2)}


class KappaOptions(Settings):
    """Settings of the conductivity that all temperatures share."""

    mesh: Grid | None = None
    """Γ-centred q-mesh of the primitive cell. If left out, graded meshes are refined to `mesh_tolerance`."""
    mesh_tolerance: Annotated[float, Field(gt=0, lt=1)] = 0.03
    """Relative distance of κ from the limit of fine meshes."""
    most_points: PositiveInt | None = None
    """In the finest mesh to try. If left out, it follows from the size of the eigenvectors."""
    scattering: tuple[str, ...] | None = None
    """All that the force constants allow if left out."""
    engine: Engine = "auto"
    """What sums three- and four-phonon scattering. `auto` takes the one with fewer operations, for each order."""
    integration: Literal["gaussian", "tetrahedron"] | None = None
    """What stands for δ in three-phonon and isotope scattering. Four phonons always take Gaussians."""
    sigma: PositiveFloat | None = None
    """Standard deviation of the Gaussians, THz. Adaptive if left out."""
    smearing_scale: PositiveFloat = SMEARING_SCALE
    """Factor on the adaptive widths. κ converges on coarser meshes with narrow ones, until they get erratic."""
    mc3: Grid | None = None
    mc4: Grid | None = None
    """Sampled points for each free wavevector. The mesh itself means the exact sum."""
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 0.01
    """Relative sampling error of κ to reach where `mc3` or `mc4` is left out."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    classical: bool = False
    masses: tuple[PositiveFloat, ...] | dict[str, PositiveFloat] | None = None
    """amu, by element name, or in the order of the atoms or of the elements. The crystal's own if left out."""
    mass_variances: tuple[NonNegativeFloat, ...] | dict[str, NonNegativeFloat] | None = None
    """Tamura's g, likewise. The crystal's own, or from natural abundances, if left out."""
    composition: str | None = None
    """The isotopes or the alloy on some sites, as in 28Si, 11BAs or Si0.5Ge0.5. It sets their masses and variances."""
    boundary_length: PositiveFloat | None = None
    """Boundary mean free path, nm."""
    thickness: PositiveFloat | None = None
    """Å that a sheet counts as. From van der Waals radii if left out."""
    rotational_invariance: bool = True
    """Impose the rotational and Huang conditions on a sheet. Without tension, its flexural branch is then quadratic."""
    stress_free: bool = False
    """Take a sheet as relaxed, whatever tension its force constants show."""
    symmetry_tolerance: SymmetryTolerance | None = None
    """Å, as for the fit. Force constants that were fitted with one keep it."""
    self_consistent: bool = False
    """Give the partners of each phonon their own spectral functions. No smearing is then left to choose."""
    anharmonic_current: bool = False
    """Add the heat that the anharmonic forces carry. It implies `self_consistent`."""
    interference: bool = True
    """With self-consistent lines, let four-phonon scattering interfere with two three-phonon steps."""
    line_mesh: Grid | None = None
    """The mesh of the partners of self-consistent lines. One of about 800 atoms, or `mesh` if coarser, if left out."""
    spectra: bool = False
    """Also compute the memory kernels, the spectral functions and the non-Markovian κ."""
    spectral_points: Annotated[int, Field(ge=16, le=2**14)] = 320
    """Most frequencies at which those are stored. They are computed on a finer grid."""
    insight: bool = False
    """Also compute Grüneisen parameters, κ against the size of a sample, and the relaxons."""
    processes: Annotated[dict[str, dict[str, Any]] | None, Field(exclude_if=lambda value: not value)] = None
    """Further kinds of scattering, by name, each with its own settings as JSON values."""
    error_limits: Annotated[dict[Improvable, PositiveFloat] | None, Field(exclude_if=lambda value: not value)] = None
    """Errors of the force constants beyond which κ stays on a coarse mesh, since better ones are to be made."""

    @property
    def has_lines(self) -> bool:
        """Whether the lines are self-consistent."""
        return self.self_consistent or self.anharmonic_current

    @field_validator("scattering")
    @classmethod
    def _known(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if unknown := [name for name in names or () if name not in SCATTERING]:
            raise SettingsError(f"setting 'scattering' = {unknown[0]!r}: it must be one of {', '.join(SCATTERING)}")
        return names

    @field_validator("processes")
    @classmethod
    def _further(cls, processes: dict[str, Any] | None) -> dict[str, Any] | None:
        """They are looked up only for a run, so that a stored result opens without them."""
        if taken := sorted({*SCATTERING, "boundary"}.intersection(processes or ())):
            raise SettingsError(f"setting 'processes' names {taken[0]!r}: use 'scattering' or 'boundary_length' for it")
        return to_jsonable_python(processes or None, fallback=_as_list)

    @field_validator("composition", mode="before")
    @classmethod
    def _one_formula(cls, value: Any) -> Any:
        """The command line makes a list of a text with commas."""
        return " ".join(map(str, value)) if isinstance(value, list | tuple) else value

    @field_validator("masses", "mass_variances", mode="before")
    @classmethod
    def _by_name(cls, value: Any, info: ValidationInfo) -> Any:
        """Take words such as Si=28, as the command line gives them."""
        words = [value] if isinstance(value, str) else value
        if not (isinstance(words, list | tuple) and any("=" in str(word) for word in words)):
            return value
        pairs = [[part.strip() for part in str(word).split("=")] for word in words]
        if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
            raise SettingsError(
                f"setting '{info.field_name}' = {','.join(map(str, words))}: name each element once, and write "
                "decimals with a point, as in Ga=69.7,N=14"
            )
        return dict(pairs)


class KappaSettings(KappaOptions):
    """Settings of the conductivity at one temperature."""

    temperature: PositiveFloat
    """K."""
