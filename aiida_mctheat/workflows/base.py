"""What the work chains of several steps share."""

import contextlib
import copy
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common.exceptions import AiidaException, NotExistent
from aiida.engine import WorkChain, if_, while_

from aiida_mctheat.calculations.common import FewQueries, define_exit_codes, validator
from aiida_mctheat.calculations.resources import check_options, for_scheduler, on_one_machine
from aiida_mctheat.core import SettingsError
from aiida_mctheat.workflows.failures import was_stopped

Code = orm.AbstractCode | str  # A code, or its label.
Options = Mapping[str, Any] | None  # The `metadata.options` of some jobs.
SET_BY_THE_CHAIN = "structure", "potential", "temperature", "parent_folder"  # Ports of the dynamics.
SHARED_PORTS = "clean_workdir", "max_iterations"
OPTIONAL = {"required": False, "populate_defaults": False}
"""Options of a namespace that may be left out. AiiDA empties the dictionary that it is given, so pass a copy."""
# AiiDA's annotations refuse the methods that an outline is made of.
when: Any = if_
loop: Any = while_


@validator
def validate_count(count: orm.Int) -> None:
    """It must be positive."""
    if count.value < 1:
        raise SettingsError(f"it must be at least 1, not {count.value}")


def define_optional(spec: Any, name: str, kind: type, text: str, **more: Any) -> None:
    """Add an optional input that also takes a plain Python value."""
    spec.input(name, valid_type=kind, serializer=orm.to_aiida_type, required=False, help=text, **more)


def define_count(spec: Any, name: str, text: str) -> None:
    """Add an optional positive integer."""
    define_optional(spec, name, orm.Int, text, validator=validate_count)


def fill_step(step: Any, code: Code, settings: Mapping[str, Any] | None, options: Options) -> None:
    """Set the code, the parameters and the options in one step's namespace of a builder."""
    step.code = orm.load_code(code) if isinstance(code, str) else code
    if settings is not None:
        step.parameters = orm.Dict(dict(settings))
    computer, resources = step.code.computer, on_one_machine((settings or {}).get("beads", 1))
    if computer:
        resources = for_scheduler(resources, computer)
    if resources != on_one_machine():
        step.metadata.options.resources = resources
    try:
        step.metadata.options.update(copy.deepcopy(dict(options or {})))
    except (AttributeError, TypeError, ValueError) as error:
        raise SettingsError(f"the jobs' options are not valid: {error}") from None
    if computer:
        check_options(options or {}, computer)


def _owns_folder(job: orm.CalcJobNode) -> bool:
    """A job from the cache shares its folder with the original, which another workflow may yet need."""
    if not (source := job.base.caching.get_cache_source()):
        return True
    try:
        first: Any = orm.load_node(source)
    except NotExistent:
        return False
    while first.caller:
        first = first.caller
    return was_stopped(first) and "clean_workdir" in first.inputs and bool(first.inputs.clean_workdir)


class StepsWorkChain(FewQueries, WorkChain):
    """Each step's namespace has the inputs of a job, which runs in its restart work chain."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_optional(spec, "clean_workdir", orm.Bool, "Delete the folders of all jobs at the end.")
        define_count(spec, "max_iterations", "Most jobs for one step.")
        define_exit_codes(spec)

    def given(self, *ports: str) -> dict[str, Any]:
        """Those of some inputs that it has."""
        return {name: self.inputs[name] for name in ports if name in self.inputs}

    @property
    def passed_on(self) -> dict[str, Any]:
        """The inputs that every work chain below this one takes too. Cleaning waits for the end of this one."""
        return self.given("max_iterations")

    def start(self, chain: Any, step: str, label: str | None = None, **inputs: Any) -> orm.ProcessNode:
        """Submit a step's job, with these inputs beside or in place of those in its namespace."""
        job = {**self.inputs[step], **inputs}
        return self.submit(chain, job=job, metadata={"call_link_label": label or step}, **self.passed_on)

    def on_terminated(self) -> None:
        super().on_terminated()
        if not self.inputs.get("clean_workdir") or was_stopped(self.node):  # the run that resumes it cleans for both
            return
        jobs = [node for node in self.node.called_descendants if isinstance(node, orm.CalcJobNode)]
        folders = [job.outputs.remote_folder for job in jobs if "remote_folder" in job.outputs and _owns_folder(job)]
        for authinfo in {folder.computer.pk: folder.get_authinfo() for folder in folders}.values():
            with contextlib.suppress(OSError, AiidaException), authinfo.get_transport() as transport:
                for folder in folders:
                    if folder.computer.pk == authinfo.computer.pk:
                        folder._clean(transport=transport)
        self.report(f"cleaned {sum(folder.is_cleaned for folder in folders)} of {len(folders)} working folders")
