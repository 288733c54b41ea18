"""The search for separation, for callers that do not use `solve`."""

from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums


def separating_columns(problem: Sums, state: State) -> tuple[list[int], bool]:
    can_separate = problem.shape.linear_mean and problem.settings.response.has_free_link
    return (can_separate and problem.separation(state)) or ([], False)
