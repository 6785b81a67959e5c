"""`detect_table`: reads one column of a table in memory, and adds the results as columns of fixed types.

It imports pandas, Polars or pyarrow only for a table of that library, so none of them is a dependency.
"""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import methodcaller
from typing import Any, NamedTuple, get_args, get_origin

import numpy as np

from hf_watermark._util.validation import is_missing, needing_extra
from hf_watermark.detection import TEXTS_AT_ONCE, pipeline
from hf_watermark.detection.key_set import KeySet
from hf_watermark.detection.results import Span, columns_of
from hf_watermark.detection.text.splitters import decoder_of
from hf_watermark.tools.readers.contents import Content
from hf_watermark.tools.readers.reading import content_of
from hf_watermark.tools.readers.records import Layout
from hf_watermark.tools.readers.rows import FieldError, column_of

# A column's type is one of Python's scalar types, a list of one type, or a dictionary of a struct's fields.
_Type = type | list[Any] | dict[str, Any]


class _Column(list[Any]):
    """A list that tells pyarrow its type, which could not be inferred from nulls and empty lists."""

    def __init__(self, values: Sequence[Any], value_type: _Type) -> None:
        super().__init__(values)
        self.value_type = value_type

    def __arrow_array__(self, type: Any = None) -> Any:
        import pyarrow

        return pyarrow.array(list(self), _arrow_type(self.value_type) if type is None else type)

    def __reduce__(self) -> tuple[Any, ...]:
        """Users' pickles must not name a private class."""
        return list, (list(self),)


class _Table(NamedTuple):
    """A table's column `names`, a function from a name to that column, and one that adds columns to a copy."""

    names: list[Any]
    column: Callable[[str], Any]
    extended: Callable[[dict[str, _Column]], Any]


def with_results(keys: KeySet, table: Any, field: str, prefix: str) -> Any:
    """Return a copy of the table with the columns of `hf-watermark detect --field FIELD` after its own."""
    opened, types = _opened(table), _result_types(keys, prefix)
    if not isinstance(field, str) or not field:
        raise TypeError(f"field must be the name of a column, as a string, got {field!r}.")
    names = [name for name in opened.names if isinstance(name, str)]
    if (name := column_of(names, field)) is None:
        raise ValueError(
            f"The table has no column {field!r} (found: {', '.join(map(repr, opened.names[:12])) or 'none'}). "
            "Name the right one with field=."
        )
    # Spark and SQL do not tell letter cases apart.
    if taken := [name for name in names if name.casefold() in map(str.casefold, types)]:
        raise ValueError(
            f"The table already has columns named like the results: {', '.join(map(repr, taken))}. "
            f'Pass a prefix for the new ones, such as prefix="{prefix}watermark_".'
        )
    layout = Layout(field, decode=decoder_of(group.settings.required_tokenizer() for group in keys.groups))
    column, added = opened.column(name), {new: _Column([], value_type) for new, value_type in types.items()}
    for start in range(0, len(column), TEXTS_AT_ONCE):
        cells = _cells(column[start : start + TEXTS_AT_ONCE])
        rows = list(_results(keys, [_content(cell, name, layout) for cell in cells]))
        for new, values in added.items():
            values.extend(map(methodcaller("get", new.removeprefix(prefix)), rows))
    return opened.extended(added)


def result_schema(keys: KeySet, prefix: str) -> Any:
    with needing_extra("parquet", "result_schema"):
        import pyarrow

    return pyarrow.schema({name: _arrow_type(value_type) for name, value_type in _result_types(keys, prefix).items()})


def _result_types(keys: KeySet, prefix: str) -> dict[str, _Type]:
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be a string, got {type(prefix).__name__}.")
    types = columns_of("detect", has_names=keys.has_names)
    passage = columns_of("passage", has_names=keys.has_names)
    return {prefix + name: _column_type(hint, passage) for name, hint in types.items()}


def _column_type(hint: Any, passage: dict[str, Any]) -> _Type:
    if hint is Span:
        return {name: _column_type(of_field, passage) for name, of_field in passage.items()}
    if get_origin(hint) in (list, tuple):
        return [_column_type(get_args(hint)[0], passage)]
    return next(iter(get_args(hint)), hint)  # type: ignore[no-any-return]


def _results(keys: KeySet, contents: list[Content | str]) -> Iterator[dict[str, Any]]:
    """Yield the fields of each row. A string in place of a row's content is its error."""
    texts = [content.text for content in contents if not isinstance(content, str)]
    verdicts = iter(pipeline.verdicts(keys, texts, [None] * len(texts), pipeline.COMBINED))
    for content in contents:
        if isinstance(content, str):
            yield {"error": content}
        else:
            row = next(verdicts).row("detect", pipeline.COMBINED[0], len(content.text), has_names=keys.has_names)
            yield row | {"notes": [note.text for note in content.notes]}


def _content(cell: Any, name: str, layout: Layout) -> Content | str:
    """Return what is to be tested in a cell, or why nothing can be."""
    try:
        if isinstance(cell, UnicodeError):
            raise ValueError(f"its field {name!r} is not valid UTF-8.")
        return content_of({name: cell if isinstance(cell, str) else _plain(cell)}, layout, is_row=True)[0]
    except RecursionError:
        return f"its field {name!r} is nested too deeply."
    except ValueError as error:
        return error.cause if isinstance(error, FieldError) else str(error)


def _cells(column: Any) -> list[Any]:
    if not hasattr(column, "to_pylist"):
        return column.to_list() if hasattr(column, "to_list") else list(column)
    try:
        return list(column.to_pylist())
    except UnicodeError as error:  # Spark lets any bytes into a column of strings.
        half = len(column) // 2
        return [*_cells(column[:half]), *_cells(column[half:])] if half else [error]


def _plain(value: Any) -> Any:
    """Return a cell as JSON would give it. pandas, Ray and `datasets` keep nested lists as arrays or tensors."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [item if type(item) is int else _plain(item) for item in value]
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    return None if is_missing(value) else value


def _opened(table: Any) -> _Table:
    def is_a(library: str, *classes: str) -> bool:
        module = sys.modules.get(library)
        return module is not None and isinstance(table, tuple(getattr(module, name) for name in classes))

    if is_a("pyarrow", "Table", "RecordBatch"):
        return _of_arrow(table)
    if is_a("pandas", "DataFrame"):
        return _of_pandas(table)
    if is_a("polars", "DataFrame"):
        return _of_polars(table)
    if isinstance(table, Mapping):
        return _of_mapping(table)
    raise TypeError(
        "Expected a pandas or Polars DataFrame, an Arrow Table or RecordBatch, or a dict of columns, got "
        f"{type(table).__module__}.{type(table).__name__}. For a dataset or a lazy frame, pass detect_table to its "
        "method that maps batches. For a list of texts, use detect."
    )


def _of_arrow(table: Any) -> _Table:
    import pyarrow

    def extended(columns: dict[str, _Column]) -> Any:
        arrays, schema = list(map(pyarrow.array, columns.values())), table.schema
        for name, array in zip(columns, arrays, strict=True):
            schema = schema.append(pyarrow.field(name, array.type))
        return type(table).from_arrays([*table.columns, *arrays], schema=schema)

    return _Table(table.schema.names, table.column, extended)


def _of_pandas(frame: Any) -> _Table:
    import pandas

    def extended(columns: dict[str, _Column]) -> Any:
        # Lists stay Python objects: pandas cannot read its own Parquet files back if they have Arrow's list types.
        dtypes, result = {bool: "boolean", int: "Int64", float: "Float64", str: "string"}, frame.copy(deep=False)
        for name, column in columns.items():
            dtype = dtypes[column.value_type] if isinstance(column.value_type, type) else object
            # An array has no index, so labels that repeat need no aligning.
            result[name] = pandas.Series(list(column), dtype=dtype).array
        return result

    return _Table(list(frame.columns), lambda name: frame[name].reset_index(drop=True), extended)


def _of_polars(frame: Any) -> _Table:
    import polars

    def extended(columns: dict[str, _Column]) -> Any:
        scalars = {bool: polars.Boolean, int: polars.Int64, float: polars.Float64, str: polars.String}
        dtypes = (_converted(column.value_type, scalars, polars.List, polars.Struct) for column in columns.values())
        return frame.hstack(list(map(polars.Series, columns, map(list, columns.values()), dtypes)))

    return _Table(frame.columns, frame.get_column, extended)


def _of_mapping(table: Any) -> _Table:
    """Only the wanted column is looked at, since `datasets` would decode the pictures and sounds in the others."""

    def column(name: str) -> Any:
        values = table[name]
        if isinstance(values, str | bytes | Mapping) or not hasattr(values, "__getitem__") or np.isscalar(values):
            raise TypeError(
                f"The column {name!r} must be a list of values, got one {type(values).__name__}. "
                "With dataset.map, pass batched=True."
            )
        return values.reset_index(drop=True) if hasattr(values, "iloc") else values

    def extended(columns: dict[str, _Column]) -> Any:
        return table | columns if hasattr(table, "__or__") else {**table, **columns}

    return _Table(list(table), column, extended)


def _arrow_type(value_type: _Type) -> Any:
    import pyarrow

    scalars = {bool: pyarrow.bool_(), int: pyarrow.int64(), float: pyarrow.float64(), str: pyarrow.string()}
    return _converted(value_type, scalars, pyarrow.list_, pyarrow.struct)


def _converted(value_type: _Type, scalars: Mapping[type, Any], list_of: Any, struct_of: Any) -> Any:
    """Return a type in a library's own terms."""
    if isinstance(value_type, list):
        return list_of(_converted(value_type[0], scalars, list_of, struct_of))
    if isinstance(value_type, dict):
        return struct_of({name: _converted(field, scalars, list_of, struct_of) for name, field in value_type.items()})
    return scalars[value_type]
