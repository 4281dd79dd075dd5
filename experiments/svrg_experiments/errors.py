"""The error that the command prints as one line, without a traceback."""

import codecs
import unicodedata

# Control characters, undecodable bytes of a file name, and line and paragraph separators.
_UNPRINTABLE = {"Cc", "Cs", "Zl", "Zp"}

# What using a damaged JSON record raises. A deeply nested one gives RecursionError.
DAMAGE = (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError)


def one_line(text: str) -> str:
    """Escapes whatever would break the line or upset a terminal, and leaves any script alone."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in _UNPRINTABLE else c for c in text)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """For a console that lacks a character, as cp1252 lacks α."""
    assert isinstance(error, UnicodeEncodeError)
    plain = {"α": "alpha", "±": "+-", "─": "-", "│": "|", "•": "*"}
    spell = lambda c: plain.get(c, "+" if "\u2500" <= c <= "\u257f" else ascii(c)[1:-1])
    return "".join(map(spell, error.object[error.start : error.end])), error.end


SPELL_OUT = "svrg-optax"
codecs.register_error(SPELL_OUT, _spell_out)


class UsageError(ValueError):
    """Bad input that the user can put right. The message names the cause and the file."""

    def __init__(self, message: str) -> None:
        super().__init__(one_line(message))


class SharedError(UsageError):
    """Raised in every process of a job at the same point, so that they can leave in good order."""


class Stopped(Exception):
    """The job got SIGTERM. Raised in every process at the same point."""

    def __init__(self, saved: str = "") -> None:
        super().__init__(f"Stopped by SIGTERM{saved}. The same command resumes")
