"""How a loop of the pipeline talks to a driver.

A loop is a generator, called a script. It yields some requests, and is sent their outcomes. What it asks for next
depends on nothing else, so a driver that has lost it can make it anew and send it the same outcomes again.
"""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, dataclass_transform

from aiida_mctheat.core import MctheatError
from aiida_mctheat.core.crystal import Crystal

T = TypeVar("T")
Summary = Mapping[str, Any]  # JSON values by name.


@dataclass(frozen=True)
class Product:
    """What a step has made. A script reads its `summary`, and only the driver knows what its `content` is."""

    summary: Summary
    content: Any = None


@dataclass(frozen=True, eq=False)
class Structure:
    """A crystal, and the driver's own record of it."""

    crystal: Crystal
    content: Any = None


@dataclass_transform(field_specifiers=(field,))
class Request(Generic[T]):
    """A frozen record of something to do. Its outcome is a `T`, or the `MctheatError` that it ended in."""

    step: str = ""  # what the message of a failure calls it

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(frozen=True)(cls)


Script = Generator[str | Sequence[Request[Any]], Any, T]  # It yields notes, and requests that may run side by side.


class Loop(Request[T]):
    """A request that is a script itself. AiiDA runs it as a work chain of its own."""

    def script(self) -> Script[T]:
        raise NotImplementedError


def ask_all(requests: Sequence[Request[T]]) -> Script[list[T]]:
    """The outcomes of some requests. Once all have ended, the first failure among them is raised."""
    outcomes = yield requests
    for outcome in outcomes:
        if isinstance(outcome, MctheatError):
            raise outcome
    return list(outcomes)


def ask(request: Request[T]) -> Script[T]:
    """The outcome of one request. A failure is raised."""
    (outcome,) = yield from ask_all([request])
    return outcome


class Progression(Generic[T]):
    """A script as far as it has come."""

    def __init__(self, script: Script[T]) -> None:
        self._script = script
        self._end: T | MctheatError
        self.answered = 0  # The batches of requests that have had their outcomes.
        self._go_on(None)

    def _go_on(self, outcomes: Sequence[object] | None) -> None:
        self.requests: Sequence[Request[Any]] = ()  # What it waits for; nothing once it has ended.
        self.notes: list[str] = []  # Those since the last outcomes.
        try:
            wanted = self._script.send(outcomes)
            while isinstance(wanted, str):
                self.notes.append(wanted)
                wanted = next(self._script)
            self.requests = wanted
        except StopIteration as end:
            self._end = end.value
        except MctheatError as error:
            self._end = error

    def answer(self, outcomes: Sequence[object]) -> None:
        """Give the outcomes of `requests`, in their order."""
        self.answered += 1
        self._go_on(outcomes)

    def result(self) -> T:
        """What the script has returned. Any error that ended it is raised."""
        if isinstance(self._end, MctheatError):
            raise self._end
        return self._end
