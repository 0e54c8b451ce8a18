"""What the user says about a file, and what its names say."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

SPACE = "xyz"
_NAMES = {
    "t": "t tt time times tspan timestamp date datetime date_time elapsed elapsed_time zeit temps",
    "x": "x xx xs xmesh pos position positions distance dist dis depth location",
    "y": "y yy ys",
    "z": "z zz zs",
    "u": "u uu usol sol solution value values field",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# "t (s)", "t [s]", "t / s", "t in s" and "t, s". The last form, "t_s", only for the usual units.
_UNIT = re.compile(
    r"\s*[(\[{/,].*|\s+in\s.*|[_ ](?:[mμunkc]?[ms]|sec|seconds|min|h|days?|utc)$", re.I
)


@dataclass(frozen=True)
class Options:
    """The arguments of `read_field`. `given` holds those among u, t, x, y and z that are set."""

    given: dict[str, Any]
    axes: str | None
    dt: float | None
    sheet: str | int | None
    decimal: str | None
    dayfirst: bool | None
    max_bytes: float

    @property
    def named(self) -> dict[str, str | int]:
        """The roles that are given by a name, or by the number of a column."""
        return {role: v for role, v in self.given.items() if isinstance(v, str | int)}

    @property
    def values(self) -> dict[str, Any]:
        """The coordinates that are given as values."""
        return {role: v for role, v in self.given.items() if role not in self.named}

    def allow(self, size: float, what: str) -> None:
        """Refuse something of `size` bytes if it is over the limit."""
        if size > self.max_bytes:
            raise ValueError(
                f"{what} takes {size / 1e9:.3g} GB, over the size limit of "
                f"{self.max_bytes / 1e9:g} GB. If that is meant, raise the option max_size."
            )


def plain(label: str) -> str:
    """Return a name without its unit, in its own letter case."""
    label = unicodedata.normalize("NFKC", label).strip(" \t\"'")
    return "_".join(_UNIT.sub("", label).split())


def role_of(label: str) -> str | None:
    """Return which of u, t, x, y and z a name usually means."""
    return _ROLES.get(plain(label).lower())


def matches(label: str, wanted: str) -> bool:
    """Say whether the user's `wanted` names `label`, whatever the letter case and the unit."""
    return plain(wanted).lower() == plain(label).lower()


def assign(labels: list[str], options: Options) -> dict[str, int]:
    """Find the place among `labels` of each role that an option or a usual name settles."""
    found = {role: _find(labels, role, wanted) for role, wanted in options.named.items()}
    if len(set(found.values())) < len(found):
        raise ValueError(f"The options {options.named} name the same thing twice.")
    for role in "txyzu":
        rivals = [
            i
            for i, label in enumerate(labels)
            if role_of(label) == role and i not in found.values()
        ]
        if role in options.given or not rivals:
            continue
        # Beside t or time, T is a temperature. Beside x, X is its mesh or another quantity.
        names = [plain(labels[i]) for i in rivals]
        if len(rivals) > 1 and (role == "t" or role in names):
            rivals = [
                i for i, name in zip(rivals, names, strict=True) if name != role.upper()
            ] or rivals
        if len(rivals) > 1:
            raise ValueError(
                f"Each of {[labels[i] for i in rivals]} could be {role}. Name one with the option "
                f"{role}."
            )
        found[role] = rivals[0]
    return found


def _find(labels: list[str], role: str, wanted: str | int) -> int:
    if isinstance(wanted, int):
        places = [wanted] if 0 <= wanted < len(labels) else []
    else:
        places = (
            [i for i, label in enumerate(labels) if label == wanted]
            or [i for i, label in enumerate(labels) if plain(label) == wanted]
            or [i for i, label in enumerate(labels) if matches(label, wanted)]
        )
    if len(places) != 1:
        raise ValueError(
            f"The option {role} is {wanted!r}, which names {len(places) or 'none'} of "
            f"{labels[:12]}. Name exactly one, or give a column's number, counted from 0."
        )
    return places[0]
