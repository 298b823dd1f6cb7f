"""What the header of a column means, however it is spelt."""

import re
from collections.abc import Iterable
from typing import Any

from .._errors import ModelError

_UNITS = "(second|minute|hour|day|week|month|year)s?"
_TIME = re.compile(
    rf"(t|times?|timestamp|dates?|datetime|{_UNITS})"
    rf"(\s*[(\[/].*|[\s_](in[\s_])?(s|sec|min|h|hr|d|{_UNITS}))?"
)
_REPLICA = re.compile(r"(replica|replicate|rep|run|trial|seed|experiment)s?([\W_]*(id|no))?")
_UNNAMED = re.compile(r"unnamed: \d+|index|")  # as pandas calls a column that had no header


def _tidy(header: Any) -> str:
    return str(header).strip().strip("\ufeff\"'").strip()


def _folded(header: Any) -> str:
    return re.sub(r"[\s_-]+", "", _tidy(header).casefold())


class Headers:
    """The names that a model knows. An exact one always has that meaning."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = dict.fromkeys(names)

    def match(self, header: Any) -> str | None:
        for exact in (header, _tidy(header)):
            if exact in self._names:
                return exact
        wanted = _folded(header)
        found = [name for name in self._names if _folded(name) == wanted]
        if len(found) > 1:
            raise ModelError(
                f"The column {header!r} may be {found[0]!r} or {found[1]!r}. Rename it."
            )
        return found[0] if found else None

    def _among(self, headers: Iterable, pattern: re.Pattern) -> list:
        headers = list(headers)

        def is_ours(header: Any) -> bool:
            text = _tidy(header)
            if text in self._names:  # our own tables write a user's `t` as `metric t`
                return f"metric {text}" in headers
            return text == "t" or self.match(header) is None  # beside a state `T`, too

        return [h for h in headers if pattern.fullmatch(_tidy(h).casefold()) and is_ours(h)]

    def times(self, headers: Iterable) -> list:
        """Those that name a time, such as `t`, `Day` or `time (h)`."""
        return self._among(headers, _TIME)

    def replicas(self, headers: Iterable) -> list:
        return self._among(headers, _REPLICA)

    def unnamed(self, headers: Iterable) -> list:
        return self._among(headers, _UNNAMED)


def names_time(header: Any) -> bool:
    return bool(Headers([]).times([header]))


def names_replica(header: Any) -> bool:
    return bool(Headers([]).replicas([header]))
