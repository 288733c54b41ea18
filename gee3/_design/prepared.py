"""What the steps of preparing a model leave."""

from dataclasses import dataclass

from gee3._design.arguments import Arguments
from gee3._design.clusters import Clusters
from gee3._design.outline import Outline
from gee3._design.rows import Rows
from gee3._engine.equations.design import Design
from gee3._types import FloatArray


@dataclass(frozen=True)
class Prepared:
    """A model with its rows. `arguments` holds snapshots, and only the names that are used.

    staying : under dropout weights, the model of staying.
    """

    arguments: Arguments
    outline: Outline
    design: Design
    rows: Rows
    clusters: Clusters
    trials: FloatArray | None
    staying: "Prepared | None" = None
