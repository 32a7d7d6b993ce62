"""A look-up in a table whose rows are known, as arithmetic on the keys and constant arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back.llvm_code import Code, Place, Value, storage_bits
from racksched.compiler.source import unsupported
from racksched.compiler.state import Key, Row

_MOST_CELLS = 1 << 22
_FEW_VALUES = 8  # of a result, which are then remembered so that comparisons with it can be folded
_SPARSEST = 4  # cells for each value of a key, when the key itself is the index


def look_up(
    code: Code, lookup: ir.Lookup, rows: Mapping[Key, Row], keys: Sequence[Value]
) -> Iterator[tuple[ir.Var, Value]]:
    """Gives each of the look-up's result variables with its value, for these keys and rows."""
    find = _longest_prefix if lookup.table.is_lpm else _exact
    hit, index, cells, size = find(code, rows, keys)
    if size > _MOST_CELLS:
        raise unsupported(lookup.table.where, "a table whose keys are this far apart")
    default = lookup.table.initial_default

    def column(width: int, values: Mapping[int, int]) -> Value:
        if len(distinct := {*values.values()}) < 2:
            return ir.Const(max(distinct, default=0), width)
        cell = Place(b"", 0, storage_bits(width))
        data = b"".join(cell.pack(values.get(at, 0)) for at in range(size))
        found = code.resize(code.load(Place(data, 0, cell.width), index), width)
        if isinstance(found, ir.Var) and len(distinct) < _FEW_VALUES:
            code.possible[found] = distinct | ({0} if len(values) < size else set())
        return found

    def result(target: ir.Var, of: Callable[[Row], int | None]) -> tuple[ir.Var, Value]:
        values = {at: value for at, row in cells.items() if (value := of(row)) is not None}
        found, missed = column(target.width, values), of(default)
        if missed is None:
            return target, found
        return target, code.choose(hit, found, ir.Const(missed, target.width))

    index = code.choose(hit, index, ir.Const(0, 64))
    hit = code.binary("&", hit, column(1, {at: int(at in cells) for at in range(size)}))
    yield lookup.hit, code.resize(hit, lookup.hit.width)
    yield result(lookup.action, lambda row: row[0])
    for action, arguments in enumerate(lookup.arguments):
        for place, argument in enumerate(arguments, 1):

            def of(row: Row, action: int = action, place: int = place) -> int | None:
                return row[place] if row[0] == action else None

            yield result(argument, of)


def _exact(
    code: Code, rows: Mapping[Key, Row], keys: Sequence[Value]
) -> tuple[Value, Value, dict[int, Row], int]:
    """Whether the keys may be there, the cell that they pick, each cell's row, and the size."""
    fixed = [(n, key.value) for n, key in enumerate(keys) if isinstance(key, ir.Const)]
    rows = {key: row for key, row in rows.items() if all(key[n] == value for n, value in fixed)}
    hit: Value = ops.TRUE if rows else ops.FALSE
    index: Value = ir.Const(0, 64)
    cells, size = dict.fromkeys(rows, 0), 1
    for n, key in enumerate(keys if rows else ()):
        values = sorted({each[n] for each in rows})
        known, rank, ranks = _ranked(code, key, values)
        span = ranks[values[-1]] + 1
        size *= span
        hit = code.binary("&", hit, known)
        index = code.binary("+", code.binary("*", index, span), rank)
        cells = {each: cell * span + ranks[each[n]] for each, cell in cells.items()}
    return hit, index, {cell: rows[key] for key, cell in cells.items()}, size


def _ranked(code: Code, key: Value, values: list[int]) -> tuple[Value, Value, dict[int, int]]:
    """Numbers one key's values from 0: by subtraction if they are close, or else one by one."""
    low, high = values[0], values[-1]
    if high - low < _SPARSEST * len(values):
        offset = code.binary("-", key, low)
        rank = code.resize(offset, 64) if high > low else ir.Const(0, 64)
        return code.binary("<=", offset, high - low), rank, {v: v - low for v in values}
    known: Value = ops.FALSE
    rank = ir.Const(0, 64)
    for number, value in enumerate(values):
        equal = code.binary("==", key, value)
        known, rank = code.binary("|", known, equal), code.choose(equal, ir.Const(number, 64), rank)
    return known, rank, {value: number for number, value in enumerate(values)}


def _longest_prefix(
    code: Code, rows: Mapping[Key, Row], keys: Sequence[Value]
) -> tuple[Value, Value, dict[int, Row], int]:
    hit: Value = ops.FALSE
    index: Value = ir.Const(0, 64)
    cells: dict[int, Row] = {}
    for prefix, length in sorted(rows, key=lambda key: key[1]):
        rest = keys[0].width - length
        within = code.binary("==", code.shift(">>", keys[0], rest), prefix >> rest)
        if within != ops.FALSE:
            index = code.choose(within, ir.Const(len(cells), 64), index)
            hit, cells[len(cells)] = code.binary("|", hit, within), rows[prefix, length]
    return hit, index, cells, len(cells)
