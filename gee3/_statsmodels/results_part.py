"""The base of the classes that ``GEE3Results`` is put together from."""

from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from gee3._statsmodels.results import GEE3Results


class ResultsPart:
    @property
    def _whole(self) -> "GEE3Results":
        """The same object, typed with the members of all the parts."""
        return cast("GEE3Results", self)
