"""How long the steps of a workflow took."""

import re
import time
from collections.abc import Sequence
from typing import Any

import psutil
from aiida import orm

from aiida_mctheat.calculations.job import Job
from aiida_mctheat.tools.board import step_link

Span = tuple[float, float]  # From when to when, in seconds since the epoch.


def _covered(spans: Sequence[Span]) -> float:
    """The seconds in which any of them lasted."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(0.0, end - max(start, reached)), max(reached, end)
    return total


def _cpu_seconds(job: orm.CalcJobNode, retrieved: orm.FolderData) -> float | None:
    """Those that `Job.TIMES` has printed."""
    name = job.get_option("scheduler_stdout")
    if not issubclass(job.process_class, Job) or name not in retrieved.list_object_names():
        return None
    text = retrieved.get_object_content(name, "rb").decode(errors="replace")
    found = re.findall(r"(\d+)m(\d+)[.,](\d+)s", text)[-4:]
    return sum(60 * int(minutes) + float(f"{whole}.{part}") for minutes, whole, part in found) if found else None


def _step(job: orm.CalcJobNode) -> str:
    """The name of the job, but for dynamics, which serves several steps."""
    name = getattr(job.process_class, "NAME", job.process_label)
    link = step_link(job) if name == "md" else None
    return str(link.link_label.partition("_")[0] if link else name)


def timings_of(workflow: orm.ProcessNode) -> list[dict[str, Any]]:
    """For each `step` that has run, its `jobs` and their `cpu` and `wall` seconds. This process has the last row."""
    jobs = (node for node in workflow.called_descendants if isinstance(node, orm.CalcJobNode))
    steps: dict[str, list[tuple[float | None, Span]]] = {}
    for job in sorted(jobs, key=lambda node: node.ctime):
        if (retrieved := job.get_retrieved_node()) and not job.base.caching.is_created_from_cache:
            span = job.ctime.timestamp(), retrieved.ctime.timestamp()
            steps.setdefault(_step(job), []).append((_cpu_seconds(job, retrieved), span))
    rows = []
    for step, own in steps.items():
        known = [cpu for cpu, _ in own if cpu is not None]
        cpu = sum(known) if len(known) == len(own) else None
        rows.append({"step": step, "jobs": len(own), "cpu": cpu, "wall": _covered([span for _, span in own])})
    lifetime = time.time() - psutil.Process().create_time()
    between = lifetime - _covered([span for own in steps.values() for _, span in own])
    return [*rows, {"step": "start-up and provenance", "jobs": 0, "cpu": time.process_time(), "wall": between}]
