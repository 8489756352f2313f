"""The numbers, names and provisional designations of small bodies, however they are spelt."""

import re
import string
import unicodedata
from collections.abc import Sequence

_DIGITS = string.digits + string.ascii_uppercase + string.ascii_lowercase
_ORDER = "ABCDEFGHJKLMNOPQRSTUVWXYZ"  # Of discovery within half a month; there is no I.
# 1972 Yi Xing is a number and a name.
_PROVISIONAL = r"(?:1[89]|20|a[89])\d\d ?[a-y][a-z](?:\d+|(?! [a-z]))|\d{4} ?(?:p-l|t-[123])"
_OF_COMET = r"(?:[acdpx]/ ?-?\d{1,4}|\d{4}) ?[a-y][a-z]?\d+(?:-[a-z]{1,2})?|[acdpx]/\d{4} ?[a-z]{2}"
_DESIGNATION = rf"(?:{_PROVISIONAL}|{_OF_COMET})(?![a-z\d-])"
_NUMBER = r"\d++(?:[pdi](?:-[a-z]{1,2})?)?(?![a-z\d-])"
# The start of a line: any number, and any designation that comes before the name.
_PARTS = re.compile(rf"\n\(?(?:0(?=\d))*+((?!{_DESIGNATION}){_NUMBER}|)[)/ (]*+({_DESIGNATION}|)")
_LATE_DESIGNATION = re.compile(rf"\(({_DESIGNATION})\)$")
# JPL writes fragment 73P-B as 73P/Schwassmann-Wachmann 3-B.
_LATE_FRAGMENT = re.compile(r"\n(\d+[pd])(/.*)(-[a-z]|(?<=\d)-[a-z]{2})(?=\n)")
_MARKS = dict.fromkeys(map(ord, " \t()'`\"._-/"))


def _in_base_62(text: str) -> int:
    return sum(_DIGITS.index(letter) * 62**place for place, letter in enumerate(text[::-1]))


def unpacked(text: str) -> str | None:
    """What one of the Minor Planet Center's packed forms stands for: 2004 MN4 for K04M04N."""
    if re.fullmatch(r"[A-Za-z\d]\d{4}", text, re.ASCII):
        return str(10000 * _in_base_62(text[0]) + int(text[1:]))
    if re.fullmatch(r"~[A-Za-z\d]{4}", text, re.ASCII):
        return str(620000 + _in_base_62(text[1:]))
    if found := re.fullmatch(r"(\d{4})([PDI]) *([a-z]{0,2})", text):
        return f"{int(found[1])}{found[2]}-{found[3].upper()}".rstrip("-")
    if found := re.fullmatch(r"(PL|T[123])S(\d{4})", text.upper()):
        return f"{found[2]} {'-'.join(found[1])}"
    if found := re.fullmatch(r"_([A-Za-z\d])([A-Y])([A-Za-z\d]{4})", text, re.ASCII):
        cycle, order = divmod(_in_base_62(found[3]), len(_ORDER))
        return f"{2000 + _in_base_62(found[1])} {found[2]}{_ORDER[order]}{620 + cycle}"
    if text.islower() and text[-3:-1].isdigit():  # A letter there has a meaning in each case.
        text = text.upper()
    pattern = r"([ACDPX]?)([A-L])(\d\d)([A-Y])([A-Za-z\d])(\d)([A-Za-z0])"
    if found := re.fullmatch(pattern, text, re.ASCII):
        kind, century, year, half, tens, ones, last = found.groups()
        start = f"{kind and kind + '/'}{_in_base_62(century)}{year} {half}"
        count = 10 * _in_base_62(tens) + int(ones)
        if last.isupper():
            return f"{start}{last}{count or ''}"
        return f"{start}{count}" + ("" if last == "0" else f"-{last.upper()}")
    return None


def _lowered(text: str) -> str:
    """Without case or accents, which JPL and the MPC leave out of their files."""
    if not text.isascii():
        text = re.sub("[\N{HYPHEN}-\N{EM DASH}]", "-", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u0300-\u036f\u02bb\u2018\u2019]", "", text)
    return text.casefold().replace("\t", " ")


def _bare(texts: Sequence[str]) -> list[str]:
    return "\n".join(texts).translate(_MARKS).split("\n")


def parts(labels: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """The number, designation and name in each label, in forms that compare equal, or "".

    The labels are handled as one text, since there may be millions.
    """
    text = _lowered("\n".join(["", *labels, ""]))
    found = _PARTS.split(_LATE_FRAGMENT.sub(r"\n\1\3\2\3", text)[:-1])
    numbers, designations, names = found[1::3], found[2::3], found[3::3]
    for row, name in enumerate(names):
        if len(name) > 8 and name[-1] == ")" and (late := _LATE_DESIGNATION.search(name)):
            designations[row], names[row] = late[1], name[: late.start()]
    # A comet keeps its designation when its class changes, and A898 is the year 1898.
    text = re.sub(r"\n[acdpx]/", "\n", "\n" + "\n".join(designations)).replace("\na", "\n1")
    return numbers, text[1:].replace(" ", "").split("\n"), _bare(names)


def number_of_spk_id(code: int) -> int | None:
    """JPL has given numbered asteroids ids of seven digits, and later of eight."""
    if 2_000_000 < code < 3_000_000:
        return code - 2_000_000
    return code - 20_000_000 if 20_000_000 < code < 50_000_000 else None
