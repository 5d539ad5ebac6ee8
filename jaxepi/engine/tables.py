"""A batch's arrays as tables, with levels in place of codes. Host code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxepi.arrays.kinds import Array, Level
from jaxepi.engine.definition import Definition


def table_of(filled: Array, columns: Mapping[str, Any], labels: Mapping[str, tuple[Level, ...]]) -> pd.DataFrame:
    """A row for each filled element of some arrays of shape (runs, slots)."""
    table = {"run": np.nonzero(filled)[0].astype(np.int32)}
    for name, column in columns.items():
        table[name] = (
            pd.Categorical.from_codes(column[filled], list(labels[name])) if name in labels else column[filled]
        )
    return pd.DataFrame(table)


def of_all_layers(tables: Mapping[str, pd.DataFrame], definition: Definition) -> pd.DataFrame:
    """One table from each layer's, whose attributes are as they are held. One that a layer lacks is missing there."""
    declared, types = definition.tie_attributes, dict[str, DTypeLike]()
    for name in dict.fromkeys(name for attributes in declared.values() for name in attributes):
        alike = [attributes[name] for attributes in declared.values() if name in attributes]
        if alike[0].levels:
            types[name] = pd.CategoricalDtype(list(dict.fromkeys(level for x in alike for level in x.levels or ())))
        elif any(each.dtype.kind == "f" for each in alike):
            types[name] = np.float32
        else:
            nullable = "boolean" if alike[0].dtype == bool else "Int32"
            types[name] = alike[0].dtype if len(alike) == len(definition.layers) else nullable
    parts = []
    for layer, table in tables.items():
        columns = {}
        for name, kind in types.items():
            own = declared.get(layer, {}).get(name)
            values = np.full(len(table), np.nan) if own is None else table[name].to_numpy()
            values = np.asarray(own.levels, object)[values] if own and own.levels else values
            columns[name] = pd.Series(values, table.index).astype(kind)
        parts.append(table.drop(columns=list(declared.get(layer, ()))).assign(layer=layer, **columns))
    return pd.concat(parts, ignore_index=True)
