"""The likeliest legacy code page of a few words.

A header's two or three names are too little for a general detector. Here each code page is scored by how
common it is, times the chance that text in its language holds the characters which the bytes then spell.
"""

import math
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import partial

_ASCII = 1 / 40
_SYMBOL = 2e-3
_RARE = 1e-7
_SYMBOLS = "°µ²³€£№«»·\u2013\u2014\u2019\u201c\u201d\xa0"
_COMMON_HANGUL = (
    "가각간감강개객거건검격결경계고공과관광교구국군권규균그근글금급기김길나난날남내널년노농누는능니다단달담당대"
    "더데도동드들등디라락란람랑래량러레력련렬령로록료루류률르른를름리린림마만말망매머메면명모목무문물미민바박반"
    "발방배백버번별병보복본부북분불비빵사산상색생서석선설성세센소속손송수순술스습시식신실심아악안압액야약양어업"
    "에여역연열영예오온와외요용우운울원월위유율으은을음의이익인일임입자작잔장재저적전절점접정제조종주준중즈증지"
    "진질집짜차착참창채책처천철청체초총최추축출충측층치카커코크클키타탄태터테토통트특티파판패페편평포표품풍프플"
    "피하학한할합항해행향현형호화확환활황회효후휴"
)
Chance = Callable[[str, str], float]
"""Of a character that is not ASCII, given the letters of the word before it."""


def _in_alphabet(letters: str, char: str, before: str) -> float:
    """`letters` are in the order of their frequency, which falls by about a tenth from each to the next."""
    if (rank := letters.find(char.lower())) < 0:
        return _SYMBOL if char in _SYMBOLS else 1e-5
    chance = 0.1 * 0.9**rank
    if before[-1:].isascii() and before:
        return chance / 500
    if char.lower() == char.upper():
        return chance
    upper = 0.6 if not before else 0.003 if before[-1].islower() else 0.08 if len(before) == 1 else 0.98
    return chance * (upper if char.isupper() else 1 - upper)


def _latin(char: str, before: str) -> float:
    if not char.isalpha() or char in _SYMBOLS:
        return _SYMBOL if char in _SYMBOLS else 1e-4
    return 0.01 if before[-1:].isascii() else 0.002


def _in_ranges(encoding: str, ranges: list[tuple[int, int, float]], char: str, before: str) -> float:
    """These standards list their everyday characters first. A range has the chance of each of its own."""
    code = int.from_bytes(char.encode(encoding, "replace"))
    return next((chance for first, last, chance in ranges if first <= code <= last), _RARE)


def _korean(char: str, before: str) -> float:
    if char in _COMMON_HANGUL:
        return 0.9 / len(_COMMON_HANGUL)
    return _in_ranges("euc_kr", [(0xB0A1, 0xC8FE, 4e-5), (0xA1A1, 0xA3FE, 5e-5)], char, before)


_GBK = [(0xB0A1, 0xD7F9, 1 / 3755), (0xD8A1, 0xF7FE, 3e-6), (0xA1A1, 0xA3FE, 1e-4)]
_BIG5 = [(0xA440, 0xC67E, 1 / 5401), (0xC940, 0xF9D5, 1e-6), (0xA140, 0xA3BF, 1e-4)]
_JIS = [(0x829F, 0x8396, 2e-3), (0x889F, 0x9872, 2e-4), (0x8140, 0x829A, 2e-4), (0xA6, 0xDF, 2e-3)]
# Each code page's share of such files, roughly, and its language.
_PAGES: dict[str, tuple[float, Chance]] = {
    "cp1252": (0.4, _latin),
    "cp1251": (0.2, partial(_in_alphabet, "оаеинтрсвлкдмпуяыгзбьчйіцхжшюфщэєїъёґ")),
    "gb18030": (0.2, partial(_in_ranges, "gbk", _GBK)),
    "cp932": (0.1, partial(_in_ranges, "cp932", _JIS)),
    "cp949": (0.03, _korean),
    "big5": (0.03, partial(_in_ranges, "big5", _BIG5)),
    "cp1253": (0.01, partial(_in_alphabet, "αοτειρνσημκπςλίάυέόήγωδύχώθφβξζψϊ")),
    "cp1255": (0.01, partial(_in_alphabet, "יוהמרתלאבשנכעדקחםספןטגצזךףץ")),
    "cp1256": (0.01, partial(_in_alphabet, "اليمرتونبعةدسكفقحهجأصطخشإزضثذغىئءظآؤ")),
}


def likeliest_pages(data: bytes) -> list[str]:
    """The code pages that can spell the first words, the likeliest first. None for mostly Latin text."""
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][@-\xff]*", data[:200_000] + b" ")))
    words = words[: min(len(words) - (len(data) > 200_000 and len(words) > 1), 300)]  # the last may be cut
    if not re.search(rb"[\x80-\xff]{3}|([\x81-\x9f][@-\xff]){2}", b" ".join(words)):
        return []
    scores = {}
    for encoding, (share, chance) in _PAGES.items():
        with suppress(UnicodeError):
            scores[encoding] = math.log(share) + sum(_score(word.decode(encoding), chance) for word in words)
    return sorted(scores, key=scores.__getitem__, reverse=True)


def _score(word: str, chance: Chance) -> float:
    total, before = 0.0, ""
    for char in word:
        total += math.log(_ASCII if char.isascii() else chance(char, before))
        before = before + char if unicodedata.category(char)[0] == "L" else ""
    return total
