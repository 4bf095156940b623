"""The text of the file that BFF_APIS names, for messages that quote a mistaken line."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress

MAX_QUOTED = 120

_HIDDEN = "[hidden]"
_KEY = r"""(?:[\w.\s-]|"[^"]*"|'[^']*')+"""
_SECRETS = (
    # The value of anything called a key, unless it is the name of a setting.
    r"""(?ix)(?P<kept>(?:key|secret|token|password|authorization)\W?\s*[=:]\s*+)
        (?!\W?(?-i:[A-Z]+(?:_[A-Z]+)+)\W?\s*(?:$|\#)).+""",
    r"(?P<kept>\b(?i:headers?)\b[^=:]*[=:]\s*).+",
    r"(?P<kept>://)[^/\s]*(?=@)",
    r"(?P<kept>://[^\s?]*\?)[^\s\"']+",
    # What looks like a key anywhere else: a known prefix, a UUID, or a long run without a break.
    r"(?P<kept>)\b(?:[a-z]?sk[-_]|xai-|pplx-|hf_|[0-9a-f]{8}-[0-9a-f]{4}-)[^\s\"']+",
    r"(?P<kept>)(?<![\w:+/=.-])[\w:+/=.-]*?[A-Za-z0-9]{16}[\w:+/=.-]*",
)
_CAUSES = (
    ("[\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb]", 'It has curly quotes. Use straight ones: "'),
    ("[\xa0\u2000-\u200d\u202f\u2060\u3000]", "It has a no-break or invisible space. Retype it"),
    (r"=\s*([$€£]\s*[\d.]|[\d.]+\s*([$€£]|[A-Z]{3}))", 'Money needs quotes, as in "$0.15"'),
    (r"=\s*(?!true|false)(?i:true|false|yes|no|on|off)\s*($|#)", "Write true or false"),
    (r"=\s*\d+,\d", "A number takes no comma. Write 1500 or 0.15"),
    (r"=\s*\[?\s*(?!true\b|false\b)[A-Za-z]", 'Text needs quotes, as in kind = "openai"'),
    (r'=\s*"[^"]*\\[^"nt\\]', "Between double quotes, a backslash must be doubled"),
    (r"^\s*[\w-]+\s*:", "Write = between a key and its value"),
)


class Source:
    """The file's lines, and where each key is set."""

    def __init__(self, text: str) -> None:
        self._lines = text.split("\n")
        self._numbers: dict[tuple[str, ...], int] = {}
        self._header_lines = set()  # which may hold a second key, under any name
        for path, number in self._paths():
            if "headers" in path[1:]:
                self._header_lines.add(number)
            for end in range(1, len(path) + 1):
                self._numbers.setdefault(path[:end], number)

    def quote(self, path: Sequence[str]) -> str | None:
        """The line that sets the key at `path` or, failing that, the nearest one above it."""
        for end in range(len(path), 0, -1):
            if number := self._numbers.get(tuple(path[:end])):
                return self._quoted(number)
        return None

    def explain(self, error: Exception) -> str:
        """A syntax error's line and its likely cause."""
        reason, _, place = str(error).rpartition(" (at ")
        if not reason:
            return f"{str(error).rstrip('.')}."
        written = [number for number, line in enumerate(self._lines, 1) if line.strip()]
        stated = re.match(r"line (\d+)", place)
        number = int(stated[1]) if stated else max(written, default=1)
        line = self._lines[number - 1][: 10 * MAX_QUOTED]
        # Curly quotes, prices and the like are fine inside a string or a comment.
        bare = re.sub(r'"[^"\\]*"', '""', line).partition("#")[0]
        causes = (cause for pattern, cause in _CAUSES if re.search(pattern, bare))
        return f"{self._quoted(number)}. {next(causes, without_secrets(reason))}."

    def _quoted(self, number: int) -> str:
        line = without_secrets(self._lines[number - 1][: 10 * MAX_QUOTED].strip(" \t\r"))
        if number in self._header_lines:
            line = re.sub(r"(?<==)\s*.+", f" {_HIDDEN}", line)
        shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line[:MAX_QUOTED])
        return f"line {number}: `{shown}{'...' * (len(line) > MAX_QUOTED)}`"

    def _paths(self) -> Iterator[tuple[tuple[str, ...], int]]:
        table: tuple[str, ...] = ()
        is_in_text = False
        for number, line in enumerate(self._lines, 1):
            if not is_in_text:
                if header := re.match(rf"\s*\[({_KEY})\]", line):
                    yield (table := _path_of(header[1])), number
                elif key := re.match(rf"({_KEY})=", line):
                    yield table + _path_of(key[1]), number
            is_in_text ^= (line.count('"""') + line.count("'''")) % 2 == 1


def without_secrets(line: str) -> str:
    for pattern in _SECRETS:
        line = re.sub(pattern, rf"\g<kept>{_HIDDEN}", line)
    return line


def _path_of(dotted_key: str) -> tuple[str, ...]:
    path = []
    with suppress(ValueError):
        value = tomllib.loads(f"{dotted_key} = 0")
        while isinstance(value, dict):
            [(name, value)] = value.items()
            path.append(name)
    return tuple(path)
