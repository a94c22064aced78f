# HANDOVER
from typing import Any

from ..core.schema import Names, Schema
from .containers import to_table, to_tables


def samples(values: Any, name: str, schema: Schema) -> Any:
    return to_table(values, name, schema).values


def arrays(values: Any, name: str) -> tuple[Any, Names]:
    tables = to_tables(values, name)
    return tables.values, tables.names
