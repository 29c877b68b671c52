"""A Parquet file's columns, which may hold lists."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harness.commands.observations.limits import check_binary, check_examples
from harness.commands.observations.table import DataTable
from harness.errors import InputError


def read_parquet(path: Path) -> DataTable:
    with pq.ParquetFile(path) as file:
        groups = [file.metadata.row_group(k) for k in range(file.metadata.num_row_groups)]
        chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
        check_binary(path, sum(max(8 * part.num_values, part.total_uncompressed_size) for part in chunks))
        check_examples(path, file.metadata.num_rows)
        table = file.read()
    if not table.num_rows or not table.num_columns:
        raise InputError(f"{path}: holds no examples")
    indices = [name for name in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
    order = sorted(range(table.num_columns), key=lambda k: table.column_names[k] not in indices)
    names = [table.column_names[k] for k in order]
    columns = [_column(table.column(k).combine_chunks(), path, table.column_names[k]) for k in order]
    return DataTable(str(path), ["index" if name.startswith("__index_level") else name for name in names], columns)


def _column(values: pa.Array, path: Path, name: str) -> np.ndarray:
    """A column of lists, nested or not, becomes an array with an axis for each level."""
    shape = [len(values)]
    while isinstance(values, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        lengths = np.array(pc.list_value_length(values).fill_null(0))
        usual = int(np.bincount(lengths).argmax()) if len(lengths) else 0
        if (lengths != usual).any():
            odd = np.argmax(lengths != usual)
            row = odd * shape[0] // len(lengths) + 1
            raise InputError(f'{path}, row {row}, column "{name}": {lengths[odd]} values, where others have {usual}')
        values = values.flatten()
        shape.append(usual)
    return values.to_numpy(zero_copy_only=False).reshape(shape)
