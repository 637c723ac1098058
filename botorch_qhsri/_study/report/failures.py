"""Failures, grouped by what went wrong and not by the values that their messages quote."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from botorch_qhsri._study.verdicts import without_numbers

_PARTICULARS = re.compile(
    r"""(?<=[(=])(["']).*?\1"""  # a quoted argument; a quoted key or name tells errors apart
    r"|\[.*?(\]|$)|(?<==)[^\s,)]+|((?<![\w.~-])[\w.~-]++)?(/[\w.~-]+)+|0x[\da-f]+"
    r"|(?<!status )(?<!signal )(?<!\d)[+-]?\d+\.?\d*(e[+-]?\d+)?"
)
_ENDING = ("The command ", "The last line of output ", "The result")


@dataclass
class Group:
    """Failures of one kind: the gist and the whole text of the first, and the positions of all."""

    gist: str
    text: str
    positions: list[int] = field(default_factory=list)


def grouped(errors: Iterable[str | None], labels: Iterable[str] = ()) -> list[Group]:
    """The failures among `errors`, commonest first. `labels` are values that a text may quote."""
    words = "|".join(map(re.escape, sorted(filter(None, labels), key=len, reverse=True)))
    label = re.compile(rf"(?<!\w)({words})(?!\w)") if words else None
    groups: dict[str, Group] = {}
    for position, error in enumerate(errors):
        if error is not None:
            gist = _gist(without_numbers(error))
            kind = _PARTICULARS.sub("#", label.sub("#", gist) if label else gist)
            groups.setdefault(kind, Group(gist, error)).positions.append(position)
    sizes = Counter({kind: len(group.positions) for kind, group in groups.items()})
    return [groups[kind] for kind, _ in sizes.most_common()]


def _gist(error: str) -> str:
    """A traceback's exception; or how a command ended, and the last thing that it said."""
    lines = [line for line in error.splitlines() if line.strip()] or [""]
    if len(lines) > 1 and lines[-1].startswith(_ENDING):
        return f"{lines[-1]} {_last_words(lines[:-1])}"
    return _last_words(lines)


def _last_words(lines: list[str]) -> str:
    frames = [i for i, line in enumerate(lines) if line.startswith('  File "')]
    after = [line for line in lines[frames[-1] :] if not line[0].isspace()] if frames else []
    return (after[0] if after else lines[-1]).strip()
