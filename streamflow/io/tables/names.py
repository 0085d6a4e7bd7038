"""Finding a column by its name, however it was typed, or by its number."""

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Sequence

from streamflow.errors import InputError, suggest

_UNIT = re.compile(r" ?[(\[][^()\[\]]*[)\]]$")


def folded(name: str) -> str:
    """A name without its letter case, its spacing and the way its accents are stored."""
    with contextlib.suppress(UnicodeError):  # UTF-8 that was typed in an ASCII locale
        name = name.encode(errors="surrogateescape").decode()
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def matching_columns(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns that match best: exactly, in another case, without a unit in brackets, or as a nested field."""
    if wanted in names:
        return [k for k, name in enumerate(names) if name == wanted]
    key, keys = folded(wanted), [folded(name) for name in names]
    nested = [] if key.isdecimal() else [name.rpartition(".")[2] for name in keys]
    for spellings in (keys, [_UNIT.sub("", name) for name in keys], nested):
        if key and key in spellings:
            return [k for k, name in enumerate(spellings) if name == key]
    return []


def _starting_with(wanted: str, names: Sequence[str]) -> list[int]:
    """The names that hold a comma and start with these whole words: `Temp` for `Temp, C (S/N: 1, 2)`."""
    key = folded(wanted)
    rests = {
        k: text[len(key) :] for k, name in enumerate(names) if "," in name and (text := folded(name)).startswith(key)
    }
    found = [k for k, rest in rests.items() if key and not key.isdecimal() and not rest[:1].isalnum()]
    return [k for k in found if rests[k].lstrip().startswith((",", "(", "["))] or found


def is_named(wanted: str, names: Sequence[str]) -> bool:
    """Whether `find_column` goes by the name, and not by the number."""
    return bool(matching_columns(wanted, names) or _starting_with(wanted, names))


def find_column(wanted: str, names: Sequence[str]) -> int:
    """The index of a column. A name comes before a number; unnamed columns are ""."""
    found = matching_columns(wanted, names) or _starting_with(wanted, names)
    if len(found) > 1:
        numbers = " and ".join(str(k + 1) for k in found[:10])
        raise InputError(f"'{wanted}' could be column {numbers}: choose it by number")
    if found:
        return found[0]
    if wanted.isdecimal() and len(wanted) < 10:
        if 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise InputError(f"there is no column {wanted}: the columns are numbered 1 to {len(names)}")
    if not any(names):
        raise InputError(f"there is no column '{wanted}': with no header, the columns are named 1 to {len(names)}")
    spellings = {folded(name): shown(name) for name in names if name}
    near = difflib.get_close_matches(folded(wanted)[:100], [key for key in spellings if len(key) < 200], n=1)
    advice = f"Did you mean '{spellings[near[0]]}'?" if near else suggest(wanted, spellings.values())
    raise InputError(f"there is no column '{wanted}'. {advice}")


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few of some names from a file, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"'{shown(name)}'" for name in names[:most]) + more


def shown(text: str) -> str:
    """Text from a file, made fit for a message."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:60]) + "..." * (len(text) > 60)
