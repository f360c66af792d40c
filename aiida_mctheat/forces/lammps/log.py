"""Tell from LAMMPS' output why a run failed."""

import re

from aiida_mctheat.core import errors

BLOW_UP = re.compile(
    r"Lost atoms|Non-numeric|Out of range atoms|tilted box too far|Neighbor list overflow|Too many neighbor bins"
    r"|Box bounds are invalid|Domain too large|fix-id overheated|(bond|hbond)chk failed",
    re.IGNORECASE,
)
REMEDIES = {
    "Unrecognized fix style '(gjf|press/langevin)'": "LAMMPS must be of 22 July 2025 or later, with EXTRA-FIX",
    "Unrecognized fix style 'pimd/langevin'": "Path integrals need LAMMPS' REPLICA package",
    "element to type mappings": "End the pair_coeff line with the elements, as in '* * Si.sw Si'",
    "Unrecognized pair style '(mtp|mlip)'": "Without that style, run a Moment Tensor Potential with `mctheat-lmp`",
    r'pair_style mtp only accepts 1 argument|Only "pair_coeff \* \*|MTP must have exact 1': "This revision takes the "
    "file in pair_style: 'mtp FILE', or model.pair_style=mtp",
    "Incorrect args for pair coefficients.*pair_mtp": "This revision takes the file and each type's species in "
    "pair_coeff: '* * FILE 0 1', or model.pair_style=mtp_coeff",
    r"requires \w+ units|metal units|units real": "All parts of a potential must work in one system of units, "
    "'metal' or 'real'",
}
"""By the pattern of an error."""


class UnstableDynamicsError(errors.MctheatError):
    """Atoms were lost, or the energy ran away."""

    cause = "UNSTABLE_DYNAMICS"


class LammpsError(errors.MctheatError):
    """LAMMPS refused its input."""

    cause = "LAMMPS_FAILED"


def check_log(log: str) -> None:
    """Raise the error that LAMMPS' standard output shows, if any."""
    advice = "shorten the time step, or check that the potential suits this crystal and temperature"
    error = re.search(r"^ERROR.*", log, re.MULTILINE)
    message = re.sub(r"\s*\([\w./]+:\d+\)$", "", error[0]) if error else ""
    if "fix-id overheated" in message:
        raise UnstableDynamicsError(f"the dynamics blew up, and the temperature ran away: {advice}")
    if BLOW_UP.search(message):
        raise UnstableDynamicsError(f"the dynamics blew up ({message}): {advice}")
    if re.search(r"^\s*\d+\s.*\b(nan|inf)\b", log, re.MULTILINE):
        raise UnstableDynamicsError(f"the energy or the pressure became NaN: {advice}")
    if "fix-id swollen" in message:
        raise errors.NotCrystallineError("the crystal has melted or evaporated: its volume doubled")
    if re.search(r"is missing an entry|No matching element|Element \S+ not found|not in potential file", message):
        raise errors.MissingElementError(f"the potential's file lacks an element of the structure ({message})")
    for pattern, remedy in REMEDIES.items():
        if error and re.search(pattern, error[0]):
            raise LammpsError(f"{message}. {remedy}")
    if "Failed to allocate" in message or "Failed to reallocate" in message:
        raise errors.TooLargeError(f"LAMMPS ran out of memory ({message})")
    if message:
        raise LammpsError(f"LAMMPS stopped with {message}")
    if "Wall time limit reached" in log:
        raise errors.OutOfTimeError("LAMMPS stopped at the end of its wall time")
    if "Total wall time" not in log:
        raise errors.InterruptedJobError("LAMMPS ended before the last step: the job was killed")
