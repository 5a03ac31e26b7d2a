"""Reading a preconditioner's options, with errors that name the option."""

from collections.abc import Sequence

from petsc4py import PETSc

from .errors import OptionError


class Options:
    """The entries of PETSc's options database under one prefix."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix

    def __contains__(self, name: str) -> bool:
        return PETSc.Options().hasName(self.prefix + name)

    def whole_number(self, name: str, default: int, least: int = 1) -> int:
        text = self._text(name, default)
        if not text.isdecimal() or int(text) < least:
            raise self._refusal(name, text, f"a whole number, at least {least}")
        return int(text)

    def number_between(self, name: str, default: float, low: float, high: float) -> float:
        text = self._text(name, default)
        try:
            if low < float(text) < high:
                return float(text)
        except ValueError:
            pass
        raise self._refusal(name, text, f"a number above {low:g} and below {high:g}")

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """The first choice is the default."""
        text = self._text(name, choices[0]).lower()
        if text not in choices:
            raise self._refusal(name, text, f"one of {', '.join(choices)}")
        return text

    def all_under(self, name: str) -> dict[str, str | None]:
        """The options that begin with `name`, without that beginning."""
        start, options = self.prefix + name, PETSc.Options().getAll().items()
        return {key.removeprefix(start): value for key, value in options if key.startswith(start)}

    def _text(self, name: str, default: object) -> str:
        return PETSc.Options().getString(self.prefix + name, str(default)) or ""

    def _refusal(self, name: str, text: str, expected: str) -> OptionError:
        return OptionError(f"-{self.prefix}{name} must be {expected}, not '{text}'")
