"""The column of a file that says which cluster each row is in."""

import pandas as pd

from ghlsim.advice import Option
from ghlsim.data.formula_expression import FormulaExpression
from ghlsim.data.rows import Rows, listed
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError


def read_clusters(rows: Rows, column: FormulaExpression) -> pd.Categorical:
    """Return the labels of the rows in play. They are read as written, so 1.1 is not 1.10."""
    variables = {name: rows.types.read(name, rows.positions) for name in column.columns}
    labels = column(variables, rows.reading.notes) if len(variables) == 1 else None
    if not isinstance(labels, Variable):
        raise GhlsimError(
            Option("clusters"),
            " takes the name of one column. For nested clusters, give the largest.",
        )
    if labels.missing.any():
        raise GhlsimError(
            f"the cluster, {labels.name}, is missing in {listed(rows.numbers[labels.missing])}. "
            "Give each a label, one of its own if it stands alone, or leave them out with ",
            Option("where", f"!is.na({column.label})"),
            ".",
        )
    return labels.levels
