"""Names for .lp and .mps files, which take only a few characters and have words of their own.

A component gets the plainest spelling that is its alone: `u[N-1]` is `u(N_1)`, but beside
`u[N+1]` the two are `u(N_minus_1)` and `u(N_plus_1)`.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

# CBC drops all names if one has over 100 characters, and Pyomo adds five to a row's.
_LONGEST = 88
_BRACKETS = str.maketrans("[]{}", "()()")
_ILLEGAL = re.compile(r"[^A-Za-z0-9_()]")
# What a reader may take for a section, for a number such as 1e5, inf or nan, or for a name that
# Pyomo's writers make up.
_MISREAD = re.compile(
    r"""[\d()] | inf | nan | c_[elu]_ | r_[lu]_ | e(\d|e|$) | (
        min | minimi[sz]e | minimum | max | maximi[sz]e | maximum | subject | such | st | bounds?
        | free | gen | generals? | gens | int | ints | integers? | bin | bins | binary | binaries
        | semi | semis | semicontinuous | partial | partials | sos[12]? | s[12] | end | lazy | user
        | delayed | model | pwl | pwlobj | problem | to | that | name | objsense | objname | rows
        | columns | rhs | ranges | sets | quadobj | qmatrix | qcmatrix | qsection | csection
        | indicators | delayedrows | modelcuts | usercuts | lazycons | gencons | pwlnam | pwlcon
        | marker | endata | one_var_constant
    )$""",
    re.IGNORECASE | re.VERBOSE,
)
_SIGNS = {"-": "minus", "+": "plus", "*": "times", "/": "slash", ".": "dot", "<": "lt", ">": "gt"}
_LETTER = re.compile(
    r"\w+ (?P<case>CAPITAL|SMALL) (?:LETTER|LIGATURE) (?P<base>.+?)(?: WITH (?P<mark>.+))?"
)


class FileLabeler:
    """A `labeler` for Pyomo's writers."""

    def __init__(self, model: Any) -> None:
        kinds = pyo.Var, pyo.Constraint, pyo.Objective, pyo.SOSConstraint
        members = list(model.component_data_objects(kinds, active=True))
        self._labels = dict(zip(map(id, members), distinct([m.name for m in members]), strict=True))

    def __call__(self, member: Any) -> str:
        if id(member) not in self._labels:  # a Var of a deactivated block, or the writer's own
            label, taken = _legal(member.name, in_full=True), set(self._labels.values())
            is_made_up = member.parent_block() is None
            self._labels[id(member)] = _unused(member.name if is_made_up else label, taken)
        return self._labels[id(member)]


def distinct(names: Sequence[str]) -> list[str]:
    """A legal label for each name, and no two alike."""
    labels = [_legal(name, in_full=False) for name in names]
    counts = Counter(labels)
    taken = {label for label, count in counts.items() if count == 1}
    shared = [k for k, label in enumerate(labels) if counts[label] > 1]
    # A name that is legal as it stands has the first claim to its label.
    for k in sorted(shared, key=lambda k: names[k].translate(_BRACKETS) != labels[k]):
        labels[k] = _unused(_legal(names[k], in_full=True), taken)
        taken.add(labels[k])
    return labels


def _unused(label: str, taken: set[str]) -> str:
    found, copy = label, 1
    while found in taken:
        copy += 1
        found = f"{label}_{copy}"
    return found


def _legal(name: str, in_full: bool) -> str:
    name = unicodedata.normalize("NFC", name).translate(_BRACKETS)
    if in_full:
        name = re.sub(r"(?<=\))\.", "_", name)  # between a block and its component
    label = _ILLEGAL.sub(lambda found: _spelled(found[0], in_full), name)
    if in_full and label != name:
        label = re.sub(r"(?<=\()_+|_+(?=\)|$)|(?<=_)_+", "", label)
    if not label or _MISREAD.match(label):
        label = f"_{label}"
    if len(label) > _LONGEST:  # the index is at the end
        label = f"{label[: _LONGEST // 2 - 2]}____{label[2 - _LONGEST // 2 :]}"
    return label


def _spelled(character: str, in_full: bool) -> str:
    """In ASCII. Accents and punctuation count only `in_full`."""
    description = unicodedata.name(character, "")
    if letter := _LETTER.fullmatch(description):
        base = _ILLEGAL.sub("_", letter["base"])
        base = base.capitalize() if letter["case"] == "CAPITAL" else base.lower()
        return (
            f"{base}_{letter['mark'].split()[0].lower()}_" if in_full and letter["mark"] else base
        )
    if character.isascii() and (not in_full or character in ",'"):
        return "_"
    word = _SIGNS.get(character) or _ILLEGAL.sub("_", description.removesuffix(" SIGN").lower())
    # The description of a syllable or an ideograph says no more than its number.
    return f"u{ord(character):04X}" if character.isalpha() or not word else f"_{word}_"
