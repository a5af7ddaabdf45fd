"""Words compared without their case and accents, and the words that occur in dates."""

import unicodedata
from functools import lru_cache


def fold(label: str) -> str:
    """Only the letters and digits of a label, in lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", label.casefold()) if c.isalnum())


def folded_words(text: str) -> list[str]:
    return [fold(word) for word in text.split()]


MONTH_NAMES = """
    january jänner janvier enero janeiro gennaio januari styczeń stycznia ocak января январь
    february février febrero fevereiro febbraio februari luty lutego şubat февраля февраль
    march märz maerz mrz mars marzo março maart mrt marts marzec marca mart марта
    april avril abril aprile kwiecień kwietnia nisan апреля апрель
    may mai mayo maio maggio mei maj maja mayıs мая май
    june juni juin junio junho giugno czerwiec czerwca haziran июня июнь
    july juli juillet julio julho luglio lipiec lipca temmuz июля июль
    august août agosto augustus augusti sierpień sierpnia ağustos августа
    september septembre septiembre setembro settembre wrzesień września eylül сентября сентябрь
    october oktober octobre octubre outubro ottobre październik października ekim октября
    november novembre noviembre novembro listopad listopada kasım ноября ноябрь
    december dezember décembre diciembre dezembro dicembre grudzień grudnia aralık декабря декабрь
"""
MONTHS = [folded_words(line) for line in MONTH_NAMES.strip().splitlines()]
DATE_FILLERS = set(folded_words("""
    de del of st nd rd th er г r 年 月 日 년 월 일 mon tue tues wed thu thur thurs fri sat sun
    monday
    tuesday wednesday thursday friday saturday sunday mo di mi do fr sa so montag dienstag mittwoch
    donnerstag freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes
    martes miércoles jueves viernes sábado domingo
"""))  # fmt: skip


@lru_cache(maxsize=1024)
def month_of(word: str) -> int | None:
    """The month that a name, or its first three letters or more, stands for."""
    start = fold(word)
    found = [i + 1 for i, names in enumerate(MONTHS) if any(n.startswith(start) for n in names)]
    return found[0] if len(found) == 1 and len(start) >= 3 else None
