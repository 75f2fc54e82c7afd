"""Telling a row of units from a row of names."""

from __future__ import annotations

import re
from collections.abc import Sequence

_SYMBOLS = r"[pnuµμmcdhkMG]?(m|g|s|[lL]|Pa|bar|V|A|Wh?|J|N|Hz|mol|M|S|T|eV|Jy|pc|Ω|[oO]hm|B)|[CFK]"
_WORDS = """
    deg(ree)?s?[a-z]? °[a-z]? % ‰ [$€£] percent pct celsius kelvin fahrenheit north east true
    (milli|centi|kilo|micro)?(met(er|re)|gram|second|volt|lit(er|re))s?
    (minute|hour|day|month|year)s sec min mn hr? d dy mo yr utc gmt ts rn yyyy dd hh mm ss
    psu ppt pp[mb]v? ntu rpm psi mbar mb atm inhg mmhg db[am]? lux lx kts? knots? mph kph
    ft in mi nmi lbs? oz rad mas arcsec mag counts usd eur gbp
    units? unitless dimensionless fraction ratio nm hp cfs feet foot inch(es)? gal [rf][fn]u adu cps
"""
_TOKEN = re.compile(
    rf"({_SYMBOLS}|(?i:{'|'.join(_WORDS.split())}))((?<=[a-z])[23]|[²³⁻¹]*)|\d+[sdn]"
)
_BETWEEN = re.compile(r"[-\s/_.*·^:()]+")
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_NO_UNIT = re.compile(r"[-–=]*|1|1e-?\d+")


def are_units(cells: Sequence[str]) -> bool:
    """Whether most of these cells that say anything are units. A ruled line counts too."""
    telling = [cell for cell in cells if not _NO_UNIT.fullmatch(cell)]
    if not telling:
        return any(cells) and not any(cell[:1].isdigit() for cell in cells)
    return 2 * sum(map(is_unit, telling)) > len(telling)


def is_unit(cell: str) -> bool:
    words = [each for each in _BETWEEN.split(cell) if each and not each.isdecimal()]
    return bool(words) and bool(_BRACKETED.fullmatch(cell) or all(map(_TOKEN.fullmatch, words)))


def says_no_unit(cell: str) -> bool:
    return bool(_NO_UNIT.fullmatch(cell))


def unit_in(cell: str) -> str:
    """Without brackets; empty for a cell that says there is none."""
    cell = cell[1:-1].strip() if _BRACKETED.fullmatch(cell) else cell
    return "" if _NO_UNIT.fullmatch(cell) else cell
