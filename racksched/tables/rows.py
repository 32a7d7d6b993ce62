"""Fills the sampling table and the hash buckets, and changes them as little as it can.

A first packet draws one row of its group, and goes to the best of the servers in it. A hash bucket
is a row of one. So a server's share of the rows is its share of the chances, and this is where
weights and slow start take effect. Each row that changes costs a write, and a bucket that moves
can split a request.
"""

import heapq
import math
from collections import Counter
from collections.abc import Mapping, Sequence

from racksched.codegen.plan import ROUNDS

Row = tuple[int, ...]

# A small linear congruential generator scatters the offsets. Any constants that mix well would do,
# but other ones give other rows, and so change every seeded simulation.
_MULTIPLIER, _BLOCK_STEP, _MODULUS = 40503, 7919, 65521


def rebalance(rows: Sequence[Row], members: Sequence[int], count: int, width: int) -> list[Row]:
    """Return `count` rows of `width` members, staying close to `rows`.

    No row repeats a member unless there are too few, and within each column the members' shares
    differ by at most one row. Each row is valid alone, so a table may be rewritten row by row.
    """
    if not members or not width:
        return []
    if len(rows) == count:
        if _is_sound(rows, members, width):
            return list(rows)
        if width == 1 or len(members) > 2 * width:
            repaired = _repair(rows, members, width)
            if _is_sound(repaired, members, width):
                return repaired
    return _build(members, count, width)


def _is_sound(rows: Sequence[Row], members: Sequence[int], width: int) -> bool:
    """Tell whether the rows keep the promises of `rebalance`."""
    for column in zip(*rows, strict=True):
        shares = Counter(column)
        counts = [shares[member] for member in members]
        if sum(counts) != len(rows) or max(counts) - min(counts) > 1:
            return False
    return all(len(set(row)) == min(width, len(members)) for row in rows)


def _build(members: Sequence[int], count: int, width: int) -> list[Row]:
    """Make rows from nothing. Each block is one pattern of offsets, rotated through everyone."""
    size = len(members)
    blocks = math.ceil(count / size)
    rows = []
    for block in range(blocks):
        # Offsets cover all distances, so that no server is only ever compared with its neighbours.
        others = list(range(1, size))
        offsets = [0]
        position = block if blocks >= size - 1 else block * (size - 1) // blocks
        while others and len(offsets) < width:
            offsets.append(others.pop(position % len(others)))
            position = (position * _MULTIPLIER + block * _BLOCK_STEP + 1) % _MODULUS
        pattern = [offsets[place % len(offsets)] for place in range(width)]
        rows += [tuple(members[(first + o) % size] for o in pattern) for first in range(size)]
    return rows[:count]


def _repair(rows: Sequence[Row], members: Sequence[int], width: int) -> list[Row]:
    """Column by column, pass cells from members that have too many to those with too few."""
    table = [list(row) for row in rows]
    for column in range(width):
        shares = Counter(row[column] for row in table)
        even, extra = divmod(len(table), len(members))
        # The odd rows stay with those who have most, so fewer rows change.
        ranked = sorted(members, key=lambda member: -shares[member])
        quota = {member: even + (rank < extra) for rank, member in enumerate(ranked)}
        wanted = [m for turn in range(even + 1) for m in ranked if shares[m] + turn < quota[m]]
        for row in table:
            holder = row[column]
            if shares[holder] > quota.get(holder, 0):
                taker = next((member for member in wanted if member not in row), None)
                if taker is not None:
                    wanted.remove(taker)
                    row[column] = taker
                    shares[holder] -= 1
        for row in table:
            if shares[row[column]] > quota.get(row[column], 0) and wanted:
                shares[row[column]] -= 1
                _swap_in(table, row, column, wanted.pop())
    return [tuple(row) for row in table]


def _swap_in(table: list[list[int]], row: list[int], column: int, member: int) -> None:
    """Give `member` a cell by way of another row, since `row` already holds it."""
    for other in table:
        if member not in other and other[column] not in row:
            row[column], other[column] = other[column], member
            return


def rebalance_with_shares(
    rows: Sequence[Row], members: Sequence[int], shares: Mapping[int, float], count: int, width: int
) -> list[Row]:
    """Like `rebalance`, but a member in `shares` gets only that part of its even share of rows."""
    warm = [member for member in members if shares.get(member, 1) == 1]
    if len(warm) in (0, len(members)) or not width:
        return rebalance(rows, members, count, width)
    table = [list(row) for row in rebalance(rows, warm, count, width)]
    full_share = count * min(width, len(members)) / len(members)
    wanted = {m: math.ceil(shares[m] * full_share) for m in members if m not in warm}
    # Each keeps the cells that it has, so that a growing share moves nothing else.
    for row, before in zip(table, rows, strict=False):
        for column, member in enumerate(before):
            if wanted.get(member) and member not in row:
                row[column] = member
                wanted[member] -= 1
    cells: dict[int, list[tuple[int, int]]] = {member: [] for member in warm}
    for number, row in enumerate(table):
        for column, member in enumerate(row):
            if member in cells:
                cells[member].append((number, column))
    # What is still missing comes from whichever warm member has the most cells.
    for member, missing in wanted.items():
        while missing and (richest := max(cells.values(), key=len)):
            number, column = richest.pop()
            if member not in table[number]:
                table[number][column] = member
                missing -= 1
    return [tuple(row) for row in table]


def round_robin_cycle(members: Sequence[int], shares: Mapping[int, float]) -> list[int]:
    """Return round-robin's order. A member in `shares` is in only that part of the rounds."""
    taken = {member: math.ceil(shares.get(member, 1) * ROUNDS) for member in members}
    if all(count == ROUNDS for count in taken.values()) or ROUNDS not in taken.values():
        return list(members)
    return [m for n in range(ROUNDS) for m in members if n * taken[m] % ROUNDS < taken[m]]


def weighted_rows(rows: Sequence[Row], weights: Mapping[int, float], count: int) -> list[Row]:
    """Return `count` rows of one member each, in proportion to `weights`.

    A row of `rows` changes only if its member has too many.
    """
    if not weights:
        return []
    missing = _apportion(weights, count)
    holders: list[int | None] = [None] * count
    for number, (member,) in enumerate(rows):
        if missing.get(member):
            holders[number] = member
            missing[member] -= 1
    takers = iter(_interleave(missing))
    return [(next(takers) if member is None else member,) for member in holders]


def weighted_cycle(weights: Mapping[int, float], longest: int) -> list[int]:
    """Return an order of at most `longest` turns, which members take in proportion to `weights`."""
    if not weights:
        return []
    if all(weight == int(weight) for weight in weights.values()):
        divisor = math.gcd(*(int(weight) for weight in weights.values()))
        if divisor and sum(weights.values()) / divisor <= longest:
            return _interleave({m: int(weight) // divisor for m, weight in weights.items()})
    return _interleave(_apportion(weights, longest))


def _apportion(weights: Mapping[int, float], count: int) -> dict[int, int]:
    """Share out `count` places by Webster's method, after one for each member with any weight."""
    if not any(weights.values()):
        weights = dict.fromkeys(weights, 1)
    places = {member: 1 for member, weight in weights.items() if weight}
    claims = [(1.5 / weights[member], member) for member in places]
    heapq.heapify(claims)
    for _ in range(count - len(places)):
        _, member = claims[0]
        places[member] += 1
        heapq.heapreplace(claims, ((places[member] + 0.5) / weights[member], member))
    return places


def _interleave(turns: Mapping[int, int]) -> list[int]:
    """List each member as often as `turns` says, with its turns spread evenly."""
    times = [((n + 0.5) / total, member) for member, total in turns.items() for n in range(total)]
    return [member for _, member in sorted(times)]
