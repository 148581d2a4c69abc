"""Rows that each name a series and a time, gathered into one array."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..limits import MAX_METER_READINGS, MAX_METER_TIMES, require_within
from ..tables import LOGGER_BLANKS, Cells, Table

# Above this many values they are kept in single precision, which is still finer than any meter.
_DOUBLE_VALUES = 4_000_000


@dataclass
class _Piece:
    stamp: np.ndarray
    key: np.ndarray
    values: np.ndarray
    numbers: Sequence[int]  # of its lines or rows


class _Distinct:
    """The different cells that some columns have had, and the line where each came first."""

    def __init__(self, columns: list[int]) -> None:
        self.columns, self.codes, self.numbers = columns, dict[Cells, int](), list[int]()

    def add(self, table: Table) -> np.ndarray:
        cells, first, own = table.distinct(self.columns)
        codes, before = self.codes, len(self.codes)
        known = np.array([codes.setdefault(row, len(codes)) for row in cells], np.int32)
        self.numbers += [table.lines[row] for row in first[known >= before].tolist()]
        return known[own]


class Stack:
    """Keeps of each row only its values and two small numbers, for its stamp and for its key."""

    def __init__(self, head: Table, stamp: list[int], key: list[int], values: list[int]) -> None:
        self.head = head
        self.stamps, self.keys, self._values = _Distinct(stamp), _Distinct(key), values
        self._pieces: list[_Piece] = []
        self._size = 0

    def add(self, table: Table) -> None:
        self._size += len(table) * len(self._values)
        require_within(table.path, self._size, MAX_METER_READINGS, "readings or more")
        values = table.block(self._values, np.float32 if self._size > _DOUBLE_VALUES else float)
        for blank in (*LOGGER_BLANKS, np.inf, -np.inf):
            values[values == blank] = np.nan
        self._pieces.append(
            _Piece(self.stamps.add(table), self.keys.add(table), values, table.lines)
        )
        require_within(table.path, len(self.stamps.codes), MAX_METER_TIMES, "times or more")
        require_within(table.path, len(self.keys.codes), MAX_METER_TIMES // 10, "channels or more")

    def in_use(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each stamp, and each key, is on a row with a value."""
        stamps, keys = (np.zeros(len(d.codes), bool) for d in (self.stamps, self.keys))
        for piece in self._pieces:
            filled = ~np.isnan(piece.values).all(axis=1)
            stamps[piece.stamp[filled]] = keys[piece.key[filled]] = True
        return stamps, keys

    def rows_by_stamp(self, count: int) -> np.ndarray:
        """How many rows have each of `count` codes."""
        return np.sum([np.bincount(p.stamp, minlength=count) for p in self._pieces], axis=0)

    def stamps_of(self, key: int) -> np.ndarray:
        return np.concatenate([piece.stamp[piece.key == key] for piece in self._pieces])

    def separate_repeats(self, time_s: np.ndarray, repeat_s: np.ndarray, descending: bool) -> None:
        """Where the clocks went back, a key's other row at a time gets a stamp of its own.

        That stamp's code is the first one's plus the number of stamps. See `local_to_utc`.
        """
        found: dict[tuple[int, float], list[tuple[_Piece, int]]] = {}
        order = slice(None, None, -1 if descending else 1)
        for piece in self._pieces[order]:
            for row in np.flatnonzero(repeat_s[piece.stamp])[order].tolist():
                reading = int(piece.key[row]), float(time_s[piece.stamp[row]])
                found.setdefault(reading, []).append((piece, row))
        for rows in found.values():
            later = repeat_s[rows[0][0].stamp[rows[0][1]]] > 0
            for piece, row in rows[1:] if later else rows[:-1]:
                piece.stamp[row] += len(time_s)

    def gather(self, row_of_stamp: np.ndarray, column_of_key: np.ndarray) -> np.ndarray:
        """Values by column, value and row. Stamps and keys with a negative place are left out."""
        shape = (int(column_of_key.max()) + 1, len(self._values), int(row_of_stamp.max()) + 1)
        require_within(
            self.head.path,
            shape[0] * shape[1] * shape[2],
            MAX_METER_READINGS,
            "meters times instants",
        )
        array = np.full(shape, np.nan, self._pieces[-1].values.dtype)
        given = 0
        while self._pieces:
            piece = self._pieces.pop(0)
            row, column = row_of_stamp[piece.stamp], column_of_key[piece.key]
            kept = np.flatnonzero((row >= 0) & (column >= 0) & ~np.isnan(piece.values).all(axis=1))
            place = column[kept], slice(None), row[kept]
            values, earlier = piece.values[kept].astype(array.dtype, copy=False), array[place]
            known = ~np.isnan(values)
            array[place] = np.where(known, values, earlier)
            clash = known & ((array[place] != values) | (~np.isnan(earlier) & (earlier != values)))
            if clash.any():
                self._refuse_twice(piece, int(kept[clash.any(axis=1).argmax()]))
            given += int(known.sum())
        if twice := given - sum(int((~np.isnan(part)).sum()) for part in array):
            self.head.notes.change(
                "data", f"{self.head.path}: {twice:,} reading(s) are there twice, and count once."
            )
        return array

    def _refuse_twice(self, piece: _Piece, row: int) -> None:
        key = " ".join(list(self.keys.codes)[piece.key[row]])
        stamp = " ".join(list(self.stamps.codes)[piece.stamp[row] % len(self.stamps.codes)])
        where = self.head.at_line(piece.numbers[row])
        raise InputError(
            f"{where}: another row has a different reading{f' of {key!r}' * bool(key)} at {stamp}. "
            "Set files.timezone if the clocks went back here, or else remove one of the rows. If "
            "they are of different meters, head the column that tells them apart 'meter', or "
            "declare it as the layout's meter or channel."
        )
