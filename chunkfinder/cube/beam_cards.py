"""The many ways in which a header writes down a beam, all turned into degrees."""

from __future__ import annotations

import math
import re

SIZE_KEYWORD = re.compile(r"BM(AJ|IN)\d*")
CHANNEL_KEYWORD = re.compile(r"(BMAJ|BMIN|BPA)(\d+)")
BEAM_HISTORY = re.compile(r"\b(BMAJ|BMIN|BPA) *=|RESTOR: *Beam *=|restoration: ")

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[EDed][-+]?\d+)?"
_DEGREES = {
    r"deg(ree)?s?": 1.0,
    r"arc-? ?min(ute)?s?": 1 / 60,
    r"mas|milli-?arcsec(ond)?s?": 1 / 3.6e6,
    r"a(rc)?-? ?sec(ond)?s?": 1 / 3600,
    r"rad(ian)?s?": 180 / math.pi,
}
# These note the beam as the user gave it, in arcseconds. AIPS's own card is in degrees.
_AIPS_TASKS = ("APCLN", "CCRES", "CONVL", "IMAGR", "MX", "RSTOR", "SCIMG", "SCMAP", "VTESS")
_MIRIAD = re.compile(rf"RESTOR: *Beam *= *({_NUMBER}) *x *({_NUMBER}) *arcsec, *pa *= *({_NUMBER})")
_CASA = re.compile(rf"restoration: +({_NUMBER}) by ({_NUMBER}) \(arcsec\) at pa ({_NUMBER})")


def _named_unit(text: str) -> float | None:
    """The degrees in the unit that a remark names. One with figures describes something else."""
    named = (size for word, size in _DEGREES.items() if re.search(rf"\b({word})\b", text, re.I))
    return None if re.search(r"\d", text) else next(named, None)


def _real(text: str) -> float:
    return float(text.upper().replace("D", "E"))


def size_in_degrees(field: str) -> float | None:
    """The value of a BMAJ or BMIN card that names its unit: 9 / [arcsec], or '9 arcsec'."""
    found = re.fullmatch(rf"'? *({_NUMBER})(.*)", field)
    unit = found and _named_unit(found[2])
    size = _real(found[1]) * unit if found and unit else math.nan
    return size if math.isfinite(size) else None


def history_card(lines: list[str]) -> str | None:
    """The last beam in some HISTORY cards, as the one card that AIPS would write for it."""
    beams: dict[bool, list[float]] = {}  # by whether the task is known to restore or convolve
    parts: dict[str, float] = {}
    earlier = ""
    for line in lines:
        task = line.split()[0]
        if found := _MIRIAD.search(line) or _CASA.search(line):
            beams[True] = [_real(found[1]) / 3600, _real(found[2]) / 3600, _real(found[3])]
            continue
        terms = dict(re.findall(rf"\b(BMAJ|BMIN|BPA) *= *({_NUMBER})", line))
        if task != earlier or "BMAJ" in terms:  # a task may give each term a card of its own
            parts, earlier = {}, task
        remark = re.sub(rf"BPA *= *{_NUMBER} *(deg\w*)?|{_NUMBER}", " ", line)
        unit = _named_unit(remark) or (1 / 3600 if task in _AIPS_TASKS else 1.0)
        parts |= {key: _real(text) * (1 if key == "BPA" else unit) for key, text in terms.items()}
        if parts.get("BMAJ", 0) > 0 and parts.get("BMIN", 0) > 0:
            beam = [parts["BMAJ"], parts["BMIN"], parts.get("BPA", 0.0)]
            beams[task == "AIPS" or task in _AIPS_TASKS] = beam
    last = beams.get(True) or beams.get(False)
    return "AIPS CLEAN BMAJ={:.9G} BMIN={:.9G} BPA={:.9G}".format(*last) if last else None
