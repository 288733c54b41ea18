"""One value for each partition, and the few ways in which Dask is asked to work on them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.distributed import Client

from gee3._engine.algebra.linalg import Indefinite, OutOfRange, Singular
from gee3._errors import DataError, NotApplicableError

# Tasks return these, and the client raises them. A task that raised one would fill the workers'
# logs, although the solver expects some of them in the ordinary course of a fit.
_EXPECTED = (DataError, Indefinite, OutOfRange, Singular)
_FAN_IN = 16


class _Job:
    """A function with its fixed arguments, which Dask then neither searches nor rebuilds."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.function, self.args = function, args
        self.__name__ = f"gee3-{function.__name__.strip('_')}"  # as the dashboard shows it

    def run(self, *values: Any) -> Any:
        return self.function(*values, *self.args)

    def __call__(self, *values: Any) -> Any:
        for value in values:
            if isinstance(value, _EXPECTED):
                return value
        try:
            return self.run(*values)
        except _EXPECTED as error:
            return type(error)(*error.args)  # without its traceback, which holds rows


class _ListJob(_Job):
    def run(self, *values: Any) -> Any:
        return self.function(list(values), *self.args)


def _task(job: _Job, *values: Delayed) -> Delayed:
    return dask.delayed(job, pure=False)(*values)


@dataclass(frozen=True)
class Pieces:
    """Lazy values, in the order of the partitions. Without a `client`, Dask works locally."""

    values: list[Delayed]
    client: Client | None

    @classmethod
    def of(cls, frame: Any) -> Self:
        """The partitions of a Dask frame."""
        owner = getattr(get_scheduler(), "__self__", None)
        return cls(list(frame.to_delayed()), owner if isinstance(owner, Client) else None)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, places: Iterable[int]) -> Self:
        return replace(self, values=[self.values[place] for place in places])

    def map(self, function: Callable[..., Any], *args: Any) -> Self:
        """``function(value, *args)`` of each value."""
        job = _Job(function, *args)
        return replace(self, values=[_task(job, value) for value in self.values])

    def map_numbered(self, function: Callable[..., Any], *args: Any) -> Self:
        """``function(value, place, *args)`` of each value."""
        jobs = (_Job(function, place, *args) for place in range(len(self)))
        return replace(self, values=list(map(_task, jobs, self.values)))

    def reduce(self, combine: Callable[..., Any], *args: Any) -> Self:
        """One value, by ``combine(values, *args)`` in a fixed tree, so rounding does not vary."""
        job, values = _ListJob(combine, *args), self.values
        while len(values) > 1:
            values = [_task(job, *values[k : k + _FAN_IN]) for k in range(0, len(values), _FAN_IN)]
        return replace(self, values=values)

    def persist(self) -> Self:
        """Compute the values and leave them on the workers. Dask remakes any that it loses."""
        kept = self.client.persist(self.values) if self.client else dask.persist(*self.values)
        return replace(self, values=list(kept))

    def collect(self) -> list[Any]:
        """Bring the values to the client, or raise the first error among them."""
        if self.client and self.client.status != "running":
            raise NotApplicableError(
                "The Dask client that held this model's partitions is closed, and this needs them. "
                "Build the model again."
            )
        task = _task(_ListJob(list), *self.values)
        values = self.client.compute(task, sync=True) if self.client else task.compute()
        if isinstance(values, _EXPECTED):
            raise values
        return values

    def single(self) -> Any:
        """Bring the only value to the client."""
        (value,) = self.collect()
        return value
