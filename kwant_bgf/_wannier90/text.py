"""Lines of text as people have them: with comments, blank lines and Fortran's numbers."""

import math
import re
from collections.abc import Iterable, Iterator

# Fortran writes the exponent with D or E, and with neither if it has three digits.
_MANTISSA = r"([+-]?(?:\d+\.?\d*|\.\d+))"
_NUMBER = re.compile(_MANTISSA + r"(?:[ED]([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE)
# It reads more than it writes: Q, any signed exponent without a letter, and 3*0 for 0 0 0.
_TYPED = re.compile(r"(?:(\d{1,9})\*)?" + _MANTISSA + r"(?:[EDQ]([+-]?\d+)|([+-]\d+))?", re.I)
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_DECIMAL_COMMAS = re.compile(r"[+-]?\d+,\d\S*(\s+[+-]?\d+,\d\S*)+")
# A negative number that fills its fixed width touches the one before it.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d+\.)")


class Text:
    """The lines of a file, read once and in order.

    Iteration yields the lines after the title, without comments (from ``!`` or ``#``) and without
    blank lines. `line` is the number of the one read last, from 1.
    """

    def __init__(self, name: str, lines: Iterable[str]) -> None:
        self.name = name
        self.line = 0
        self._raw = self._counted(lines)
        self._content = (
            content
            for raw in self._raw
            if (content := raw.partition("!")[0].partition("#")[0].strip())
        )

    def __iter__(self) -> Iterator[str]:
        return self._content

    def title(self) -> str:
        """Return the next line as it stands, where the format has a line of free text."""
        return next(self._raw, "").strip()

    def first(self, what: str) -> str:
        """Skip the title, also if blank lines precede it, and return the line that holds `what`."""
        titled = bool(self.title())
        content = self.take(what)
        if not titled and math.isnan(to_number(fields(content)[0])):
            content = self.take(what)
        return content

    def take(self, what: str) -> str:
        """Return the next line, which must exist and hold `what`."""
        for content in self._content:
            return content
        if not self.line:
            raise ValueError(f"{self.name} is empty. Copy or write it again.")
        raise self.error(f"the file ends before {what}. It may be truncated: copy it again.")

    def numbers(self, content: str, count: int, what: str, line: int | None = None) -> list[float]:
        """Return the `count` finite numbers that `content` must consist of."""
        values = [to_number(field) for field in fields(content)]
        if len(values) != count or not all(map(math.isfinite, values)):
            raise self.unexpected(content, what, line)
        return values

    def typed_numbers(self, content: str, count: int, what: str, line: int) -> list[float]:
        """Return the first `count` numbers, as Fortran's ``read(content, *)`` finds them."""
        if _DECIMAL_COMMAS.fullmatch(content):
            raise self.unexpected(content, f"{what}, with decimal points", line)
        values: list[float] = []
        for field in _SEPARATOR.split(_TOUCHING.sub(" ", content).partition("/")[0].strip()):
            if len(values) >= count or not (match := _TYPED.fullmatch(field)):
                break
            value = float(f"{match[2]}e{match[3] or match[4] or 0}")
            values += [value] * min(int(match[1] or 1), count - len(values))
        if len(values) < count or not all(map(math.isfinite, values)):
            raise self.unexpected(content, what, line)
        return values

    def unexpected(self, content: str, what: str, line: int | None = None) -> ValueError:
        """Return the error for a line that does not hold `what`."""
        shown = " ".join(content[:500].split())
        return self.error(f"expected {what}, but found {shown[:80]!r}.", line)

    def error(self, problem: str, line: int | None = None) -> ValueError:
        """Return an error that names the file and a line, by default the one read last."""
        return ValueError(f"{self.name}, line {line or self.line}: {problem}")

    def _counted(self, lines: Iterable[str]) -> Iterator[str]:
        for raw in lines:
            self.line += 1
            yield raw


def fields(content: str) -> list[str]:
    """Split a line of numbers."""
    return _TOUCHING.sub(" ", content).split()


def to_number(field: str) -> float:
    """Return the value of a number in any of Fortran's forms, or NaN for anything else."""
    match = _NUMBER.fullmatch(field)
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan


def last_place(field: str) -> float:
    """Return what one unit in the last printed digit of a number is worth."""
    match = _NUMBER.fullmatch(field)
    assert match is not None
    return float(f"1e{int(match[2] or match[3] or 0) - len(match[1].partition('.')[2])}")
