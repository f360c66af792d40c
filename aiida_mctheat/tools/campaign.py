"""Many crystals through one workflow. A campaign is a group of work chains, and needs no process of its own."""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from aiida import orm
from aiida.engine import ProcessBuilder, submit

from aiida_mctheat.core import MctheatError, SettingsError
from aiida_mctheat.data import BornData, to_structure
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.formats.text import list_files
from aiida_mctheat.tools.profiles import find_born
from aiida_mctheat.workflows.failures import cause_of, why_failed

NAME = "mctheat_name"  # An extra of each work chain: the name of its crystal.
SOURCE = "mctheat_source"  # Another: what tells that crystal from a later one of the same name.
ENTRIES = "mctheat_entries"  # An extra of the group: each crystal's name and source, and why it was refused, if so.
NOT_STRUCTURES = ".born", ".md", ".txt", ".csv"
Loadable = tuple[str, Callable[[], tuple[Any, Any]]]  # A crystal's source, and what gives its structure and charges.


def _of_file(path: Path) -> Loadable:
    charges = next((file for file in (Path(f"{path}.born"), path.with_suffix(".born")) if file.is_file()), None)

    def load() -> tuple[orm.StructureData, BornData | None]:
        structure = to_structure(read_structure(path))
        return structure, BornData.from_file(charges, structure) if charges else None

    try:
        return hashlib.sha256(b"".join(file.read_bytes() for file in (path, charges) if file)).hexdigest(), load
    except OSError:  # `load` says why
        return "", load


def _of_node(node: orm.StructureData) -> Loadable:
    charges = node.base.extras.get("born", None)
    return node.uuid, lambda: (node, charges and find_born(str(charges), node))


def crystals_in(place: str) -> dict[str, Loadable]:
    """Those of a folder, or else of the group with this label, by name."""
    if (folder := Path(place)).is_dir():
        return {path.name: _of_file(path) for path in list_files(folder) if path.suffix.lower() not in NOT_STRUCTURES}
    query = orm.QueryBuilder().append(orm.Group, filters={"label": place}, tag="group")
    nodes = sorted(query.append(orm.StructureData, with_group="group").all(flat=True), key=lambda node: node.pk)
    return {f"{node.get_formula('hill_compact')}-{node.uuid[:8]}": _of_node(node) for node in nodes}


@dataclass(frozen=True)
class Campaign:
    """The work chains in a group, one for each crystal."""

    group: orm.Group

    @classmethod
    def open(cls, label: str, create: bool = False) -> Self:
        """The campaign of this name."""
        found = orm.QueryBuilder().append(orm.Group, filters={"label": label}).all(flat=True)
        if found and ENTRIES in found[0].base.extras.all:
            return cls(found[0])
        if found or not create:
            raise SettingsError(f"the group {label!r} is no campaign" if found else f"there is no campaign {label!r}")
        group = orm.Group(label).store()
        group.base.extras.set(ENTRIES, [])
        return cls(group)

    def _entries(self) -> dict[str, tuple[str, list[str] | None]]:
        return {name: (source, refusal) for name, source, refusal in self.group.base.extras.get(ENTRIES)}

    def _chains(self) -> dict[tuple[str, str], orm.WorkChainNode]:
        """The latest work chain of each name and source."""
        query = orm.QueryBuilder().append(orm.Group, filters={"id": self.group.pk}, tag="group")
        columns = [f"extras.{NAME}", f"extras.{SOURCE}", "*"]
        query.append(orm.WorkChainNode, with_group="group", project=columns, tag="chain")
        return {(name, source): node for name, source, node in query.order_by({"chain": "ctime"}).all()}

    def release_failed(self) -> None:
        """Take the failed work chains out of the group, so that their crystals count as missing. They stay stored."""
        ended = [node for node in self._chains().values() if node.is_terminated]
        self.group.remove_nodes([node for node in ended if not node.is_finished_ok])

    def advance(
        self, sources: Mapping[str, str], build: Callable[[str], ProcessBuilder], most: int, stops: Callable = bool
    ) -> list[str]:
        """Submit the crystals that have no work chain, until `most` are running. Returns their names.

        A crystal's source is a text that changes when it does. If `build` raises our error for a name, that is
        recorded, and the others go on. `stops` is asked before each submission.
        """
        entries, chains, submitted = self._entries(), self._chains(), list[str]()
        room = most - sum(not node.is_terminated for node in chains.values())
        try:
            for name, source in sources.items():
                if name not in entries or entries[name][0] != source:
                    entries[name] = source, None
                if (name, source) in chains or len(submitted) >= room or stops():
                    continue
                entries[name] = source, None
                try:
                    node = submit(build(name))
                except (MctheatError, ValueError) as error:  # the engine's own checks raise the second
                    entries[name] = source, [getattr(error, "cause", "INVALID_INPUT"), str(error)]
                    continue
                node.base.extras.set_many({NAME: name, SOURCE: source})
                self.group.add_nodes(node)
                submitted.append(name)
        finally:
            self.group.base.extras.set(ENTRIES, [[name, *entry] for name, entry in entries.items()])
        return submitted

    def status(self, brief: bool = False) -> dict[str, Any]:
        """The `counts` by state, and the `crystals` with their state, any `failures`, and their finished `results`.

        A `brief` one has no results, which take a query for each crystal.
        """
        chains, crystals = self._chains(), []
        for name, (source, refusal) in self._entries().items():
            node, failures = chains.get((name, source)), [refusal] if refusal else []
            if node and node.is_terminated and not node.is_finished_ok:
                steps = [each for each in node.called_descendants if each.process_label == "TemperatureWorkChain"]
                steps = [each for each in steps if not each.is_finished_ok]
                failures = [[cause_of(each), why_failed(each)] for each in steps or [node]]
            state = "failed" if failures else "waiting" if not node else "finished" if node.is_terminated else "running"
            crystal = {"name": name, "state": state, "uuid": node and node.uuid}
            results = node.outputs.results.get_list() if node and not brief and "results" in node.outputs else []
            causes = [{"cause": cause, "message": message} for cause, message in failures]
            crystals.append({**crystal, "failures": causes, "results": results})
        counts = Counter(crystal["state"] for crystal in crystals)
        states = "waiting", "running", "finished", "failed"
        return {"counts": {state: counts[state] for state in states}, "crystals": crystals}
