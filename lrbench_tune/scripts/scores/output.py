"""Reads a script's output as it grows. Of a progress bar's many drawings, only a few are worth parsing."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

_CHUNK = 1 << 20  # bytes
_BAR = re.compile(rb"%\s*[|\[]|it/s|s/it|\xe2[\x94\x96]|[=#]{5}")
_CHANGING = bytes(range(128, 256)) + b"0123456789 \b.#=>-"  # from one drawing to the next
_DRAWINGS_WHEN_BEHIND = 50  # of each bar, in a chunk


class Output:
    """Reads the output's file. A bar that holds the `wanted` label is read after every update, even if behind."""

    def __init__(self, file: Path, wanted: str) -> None:
        self._file, self._wanted, self.size = file, wanted.encode(), 0

    def unread_size(self) -> int:
        return self._file.stat().st_size - self.size

    def new_lines(self, most: int, rounds_before: Callable[[int], int], is_over: bool) -> Iterator[tuple[int, str]]:
        """Yield each whole line in the next `most` bytes, after the number of rounds of updates that preceded it."""
        with self._file.open("rb") as file:
            file.seek(self.size)
            rest = b""
            while chunk := file.read(min(most, _CHUNK)) or (b"\n" if is_over and rest else b""):
                most, rest = max(0, most - len(chunk)), rest + chunk
                whole = max(rest.rfind(b"\n"), rest.rfind(b"\r")) + 1
                lines = []
                for line in rest[:whole].splitlines(keepends=True):
                    self.size += len(line)
                    lines.append((rounds_before(self.size), line))
                for after, line in self._thinned(lines, is_behind=len(chunk) == _CHUNK):
                    yield after, line.decode(errors="replace")
                rest = rest[whole:]

    def _thinned(self, lines: list[tuple[int, bytes]], is_behind: bool) -> list[tuple[int, bytes]]:
        """Keep only each bar's first and last drawing between two updates, or between further ones if behind."""
        stride = 1 + (lines[-1][0] - lines[0][0]) // _DRAWINGS_WHEN_BEHIND if lines and is_behind else 1
        kept, last = [], dict[tuple[int, bytes], int]()
        for index, (after, line) in enumerate(lines):
            if line.endswith(b"\r") or _BAR.search(line):
                is_wanted = self._wanted and self._wanted in line
                bar = after if is_wanted else after // stride, line.translate(None, _CHANGING)
                is_first, last[bar] = bar not in last, index
                if not is_first:
                    continue
            kept.append(index)
        return [lines[index] for index in sorted({*kept, *last.values()})]
