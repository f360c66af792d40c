"""The report of some nodes, with or without provenance."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat.core import MctheatError
from aiida_mctheat.data import ConductivityData
from aiida_mctheat.report.contents import Contents
from aiida_mctheat.report.series import state_text
from aiida_mctheat.workflows.failures import why_failed
from aiida_mctheat.workflows.origin import conditions_of, origin_of, with_input_warnings


def _within(node: orm.Node, label: str) -> list[Any]:
    """The node and the processes under it that have a label, in the order of their making."""
    family = [node, *node.called_descendants] if isinstance(node, orm.ProcessNode) else []
    return sorted((each for each in family if each.process_label == label), key=lambda each: (each.ctime, each.uuid))


def _steps(node: orm.Node) -> Iterator[tuple[str, dict[str, Any]]]:
    """The settings of the last job of each kind, which are those that any handler has left."""
    titles = {"Md": "", "Heat": "", "Sample": "sample", "FitPotential": "model", "Fit": "fit"}
    for label, title in titles.items():
        for job in _within(node, f"{label}Calculation"):
            values = job.inputs.parameters.get_dict()
            if job.is_finished_ok and values.get("ensemble") != "explore":
                yield f"Settings: {title or values.get('ensemble') or values['method']}", values
            if title == "sample":
                found = {key: job.outputs.results.get(key) for key in ("weights_sha256",) if "results" in job.outputs}
                yield "Forces", job.inputs.forces.base.attributes.all | found | {"UUID": job.inputs.forces.uuid}
            if not title and values.get("ensemble") != "explore":
                yield "Potential", job.inputs.potential.base.attributes.all | {"UUID": job.inputs.potential.uuid}
    for chain in (*_within(node, "TrainWorkChain"), *_within(node, "CorrectionWorkChain")):
        if "reference" in chain.inputs:
            yield "Reference method", chain.inputs.reference.base.attributes.all
    for chain in _within(node, "TemperatureWorkChain"):
        if "born" in chain.inputs:
            values = chain.inputs.born.base.attributes
            yield "Born charges", {key: values.get(key) for key in ("born_charges", "dielectric")}


def _versions(node: orm.Node) -> Iterator[tuple[str, str]]:
    if isinstance(node, orm.ProcessNode):
        versions = node.base.attributes.get("version", {})
        yield from (("AiiDA", versions.get("core")), ("aiida-mctheat, workstation", versions.get("plugin")))
    for job in [job for job in _within(node, "MdCalculation") if job.is_finished_ok][:1]:
        if found := re.match(r"LAMMPS \((.*)\)", job.outputs.retrieved.get_object_content("lammps.out")):
            yield "LAMMPS", found[1]


def _warnings(conductivity: ConductivityData, summary: orm.Dict | None) -> list[str]:
    """Those of a workflow's `summary`, by default that of the last one that ended in this node; or else its own."""
    if not summary:
        users = conductivity.base.links.get_outgoing(orm.CalcFunctionNode, link_label_filter="conductivity").all_nodes()
        ends: list[Any] = [each for each in users if each.process_label == "summarise" and each.is_finished_ok]
        summary = max(ends, key=lambda each: each.ctime).outputs.result if ends else None
    return with_input_warnings(summary["warnings"], summary.creator) if summary else conductivity.summary["warnings"]


def gather(nodes: Sequence[orm.Node]) -> dict[str, Any]:
    """The inputs of `make_report`, from our work chains, κ jobs and conductivities."""
    inputs: dict[str, Any] = {"conductivities": {}, "summaries": {}, "dynamics": {}}
    methods: dict[str, Any] = {}
    versions, failures, identifiers, origins, warnings = dict[str, str](), [], [], {}, {}
    for number, node in enumerate(nodes, start=1):
        chains = _within(node, "TemperatureWorkChain")
        found = [(chain.outputs.conductivity, chain.outputs.results) for chain in chains if chain.is_finished_ok]
        is_job = isinstance(node, orm.ProcessNode) and "conductivity" in node.outputs
        alone = node.outputs.conductivity if is_job else node
        found = [(alone, None)] if not chains and isinstance(alone, ConductivityData) else found
        if not chains and is_job and "further" in node.outputs:
            found += [(each, None) for _, each in sorted(node.outputs.further.items())]
        for conductivity, summary in found:
            key = f"result_{len(inputs['conductivities']):03d}"
            inputs["conductivities"][key], origins[key] = conductivity, origin_of(conductivity)
            origins[key] = {**(origins[key] or conductivity.summary.get("origin", {})), "source": number}
            inputs["summaries"] |= {key: summary} if summary else {}
            warnings[key] = _warnings(conductivity, summary)
            state = state_text({**conductivity.summary, "origin": origins[key]})
            identifiers.append([f"κ at {state}", conductivity.uuid])
        for chain in (*_within(node, "AemdWorkChain"), *_within(node, "GreenKuboWorkChain")):
            if "results" in chain.outputs:
                inputs["dynamics"][f"run_{len(inputs['dynamics']):03d}"] = chain.outputs.results
        for chain in _within(node, "TrainWorkChain"):
            if chain.is_finished_ok:
                inputs |= {"training": chain.outputs.results, "parity": chain.outputs.parity}
        # A job's number is not the same in another profile.
        failures += [
            f"{state_text(conditions_of(chain))} has no result: "
            + (re.sub(r" <\d+>", "", why_failed(chain)) if chain.is_terminated else "it is still running")
            for chain in chains
            if not chain.is_finished_ok
        ]
        identifiers.append([getattr(node, "process_label", type(node).__name__), node.uuid])
        whose = f" (source {number}, {node.label or node.uuid[:8]})" if nodes[1:] else ""
        for part in parts if (parts := _within(node, "ConductivityWorkChain"))[1:] else [node]:
            step = next(iter(_within(part, "TemperatureWorkChain")), None) if part is not node else None
            where = f" at {conditions_of(step)['applied_pressure'] or 0:g} GPa" if step else ""
            methods |= {title + where + whose: dict(sorted(values.items())) for title, values in _steps(part)}
        versions |= dict(_versions(node))
    if not (inputs["conductivities"] or inputs["dynamics"] or "training" in inputs):
        raise MctheatError(f"node {nodes[0].pk} has no result to report" + "".join(f"; {text}" for text in failures))
    sections = [[title, list(values.items())] for title, values in {**methods, "Versions": versions}.items()]
    sections.append(["UUIDs", identifiers])
    # The label that we give a workflow is its formula in Hill's order, which the report can spell better.
    formulas = {node.summary["formula"] for node in inputs["conductivities"].values()}
    title = "" if nodes[0].label in formulas else nodes[0].label
    about = {"title": title, "failures": failures, "methods": sections, "origins": origins, "warnings": warnings}
    return {**inputs, "about": orm.Dict(about)}


def to_study(
    about: orm.Dict | None = None,
    conductivities: dict[str, ConductivityData] | None = None,
    summaries: dict[str, orm.Dict] | None = None,
    dynamics: dict[str, orm.Dict] | None = None,
    training: orm.Dict | None = None,
    parity: orm.ArrayData | None = None,
    measured: orm.List | None = None,
) -> Contents:
    """The study of what `gather` returns, with any `measured` points."""
    nodes, text = sorted((conductivities or {}).items()), about.get_dict() if about else {}
    known = [
        {**node.summary, **(summaries[key].get_dict() if summaries and key in summaries else {})}
        | {"origin": text.get("origins", {}).get(key, {})}
        | ({"warnings": text["warnings"][key]} if "warnings" in text else {})
        for key, node in nodes
    ]
    return Contents.of(
        [node.get_conductivity() for _, node in nodes],
        known,
        title=text.get("title"),
        dynamics=[node.get_dict() for _, node in sorted((dynamics or {}).items())],
        training=training and training.get_dict(),
        parity=parity and dict(parity.get_iterarrays()),
        failures=text.get("failures", []),
        methods={title: _numbered(rows) for title, rows in text.get("methods", [])},
        measured=measured.get_list() if measured else [],
    )


def _numbered(rows: list[Any]) -> dict[str, Any]:
    """Pairs as a dictionary, in which a name that comes again gets a number."""
    names = [name for name, _ in rows]
    counts = (names[: at + 1].count(name) for at, name in enumerate(names))
    return {name if n == 1 else f"{name} ({n})": value for n, (name, value) in zip(counts, rows, strict=True)}


@calcfunction
def make_report(**inputs: Any) -> dict[str, Any]:
    """The HTML page as `report`, and its CSV files as `tables`. The inputs are the arguments of `to_study`."""
    from aiida_mctheat.report.export import csv_tables
    from aiida_mctheat.report.page import html_report

    study, tables = to_study(**inputs), orm.FolderData()
    for name, text in csv_tables(study).items():
        tables.base.repository.put_object_from_bytes(text.encode(), name)
    page = orm.SinglefileData.from_bytes(html_report(study).encode(), filename="report.html")
    return {"report": page, "tables": tables}


def store_report(nodes: Sequence[orm.Node], measured: Sequence[dict[str, Any]] = ()) -> dict[str, Any]:
    """The outputs of `make_report` for some nodes, with any measured points."""
    inputs = {name: value for name, value in gather(nodes).items() if value != {}}
    return make_report(**inputs, **({"measured": orm.List(list(measured))} if measured else {}))
