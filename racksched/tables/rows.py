"""Fills the sampling table and the hash buckets, and changes them as little as it can."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from racksched.codegen.plan import ROUNDS

Row = tuple[int, ...]


def rebalance(rows: Sequence[Row], members: Sequence[int], count: int, width: int) -> list[Row]:
    """`count` rows of `width` members, staying close to `rows`.

    No row repeats a member unless there are too few, and within each column the members' shares
    differ by at most one row. So a table that holds a mix of old and new rows is still sound.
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
    for column in zip(*rows, strict=True):
        shares = Counter(column)
        counts = [shares[member] for member in members]
        if sum(counts) != len(rows) or max(counts) - min(counts) > 1:
            return False
    return all(len(set(row)) == min(width, len(members)) for row in rows)


def _build(members: Sequence[int], count: int, width: int) -> list[Row]:
    """Each block of rows is one pattern of offsets, rotated through every member."""
    size = len(members)
    blocks = -(-count // size)
    rows = []
    for block in range(blocks):
        # Spread over all distances, so that no server is only ever compared with its neighbours.
        others = list(range(1, size))
        offsets = [0]
        position = block if blocks >= size - 1 else block * (size - 1) // blocks
        while others and len(offsets) < width:
            offsets.append(others.pop(position % len(others)))
            position = (position * 40503 + block * 7919 + 1) % 65521
        pattern = [offsets[place % len(offsets)] for place in range(width)]
        rows += [tuple(members[(first + o) % size] for o in pattern) for first in range(size)]
    return rows[:count]


def _repair(rows: Sequence[Row], members: Sequence[int], width: int) -> list[Row]:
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
            cells.get(member, []).append((number, column))
    for member, missing in wanted.items():
        while missing and (richest := max(cells.values(), key=len)):
            number, column = richest.pop()
            if member not in table[number]:
                table[number][column] = member
                missing -= 1
    return [tuple(row) for row in table]


def round_robin_cycle(members: Sequence[int], shares: Mapping[int, float]) -> list[int]:
    """Round-robin's cycle. A member in `shares` takes its turn in only that part of the rounds."""
    taken = {member: math.ceil(shares.get(member, 1) * ROUNDS) for member in members}
    if all(count == ROUNDS for count in taken.values()) or ROUNDS not in taken.values():
        return list(members)
    return [m for n in range(ROUNDS) for m in members if n * taken[m] % ROUNDS < taken[m]]
