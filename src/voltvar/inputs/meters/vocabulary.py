"""What a header or a row's label states: which way the power flows, and on which tariff or phase.

A word is here only if it has one meaning wherever it is used. German "Lieferung" is not, as it
names the export on some meters and the import on others.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from ..units import is_reactive

_GRID = r"(?:the |dem |het |la |le )?(?:grid|netz|net|reseau|red|rede|rete)\b"
# The first that fits counts. E, B, Q and K with a digit are the suffixes of Australian meters, GC,
# CL and GG are Ausgrid's, and AE and AS are Spanish. In OBIS codes 1 is import, 2 export, 3 and 4
# are vars, and 8 is a register.
_FLOWS = {
    "voltage": r"\b(volt(s|age)?|[vu] ?(rms|ac)|spannung|spanning|tension|tensione|tensao)\b",
    "other": r"\b(gas|water|therms?|ccf|current|amps?|costs?|price|apparent|kvah?|soc|co2)\b"
    r"|\b(temp(eratur[ae]?)?|frequen(cy|z)|factor|pf|max(imum)?|min(imum)? (w|kw|power|demand))\b"
    r"|\b(batter|akku|(dis)?charge[d ]|stored|forecast|expected|prognos|kosten|preis|prijs)"
    r"|\b(self ?(consum|use)|eigenverbr|direktverbr|direkt verbr|autocons|consumed directly)"
    r"|\bdirect(ly)? consum|\b(consum\w+|used?) from (solar|pv)"
    r"|\b(solar|pv) to (consum|load|home|house)",
    "net": r"(?<!het )(?<!naar )(?<!van )\bnet\b(?! (generat|produc|export))"
    r"|\b16\.(7|8)\b",
    "export": r"\bnet (generat|produc)|export|receiv|surplus|fe+d ?in|reverse|in[jy]e[ck]|returned"
    r"|\b(sold|sell)\b|einspeis|eingespeist"
    r"|terug|vertid|exceden|immess|immission|oddan|inmatn|myynti"
    rf"|\b(to|into|ins|an|naar|vers) {_GRID}|grid feed|\blead|capacit[ia][tv]|kapazitiv"
    r"|^(b\d|k\d|rec|as)$|(^| )[ar]-( |$)|\b[24]\.(7|8|29)\b",
    "import": r"import|deliver|forward|purchas|bought|\bbuy\b|offtake|withdraw|bezug|bezogen|afname"
    r"|general supply|levering|geleverd|soutir|preli?ev|pobor|pobran|uttag"
    rf"|\b(from|vom|aus|van|uit|du|de|dalla) {_GRID}|(grid|netz) ?(consum|us[ae]|verbr)"
    r"|\blag(ging)?\b|indu[ck]tiv|^(gc|e1|q\d|del|ae)$|(^| )[ar]\+( |$)|\b[13]\.(7|8|29)\b",
    "generation": r"genera[tcz]|produ[ckzti]|prodott|solar|yield|erzeug|ertrag|opwek"
    r"|opgewekt|opbrengst|geracao|tuotanto|vyroba|\bpv\b|^gg$",
    "controlled": r"controlled|^(cl\d?|e[2-9])$",
    # The import on a utility's meter, and the site's own use in an inverter's portal.
    "usage": r"consum|consom|usage|\bused?\b|demand|verbrauch|verbruik|forbru[gk]|kulutus|zuzycie"
    r"|spotreb|^(house |home |site )?load( power)?$",
}
_PHASE = r"(?:phase|fase|ph|l) ?([123])(?: ?n)?|(?:phase|fase|ph) ([abc])"
_TARIFF = (
    r"(?:t|f|p|tariff?|tarief|tarifa|rate|tier) ?\d|(?:off|on|mid) ?peak|peak|shoulder|ht|nt|hp|hc"
    r"|day|night|dag|nacht|tag|jour|nuit|dal|piek|normaal|normal|laag|hoog|low|high"
    r"|(?:hoch|nieder)tarif|heures (?:pleines|creuses)|\d\.(?:8|29)\.[1-9]"
)
# What is a tariff even as a header's only word.
_SURE_TARIFF = re.compile(
    r"(?:t|tariff?|tarief|rate) ?\d|.*peak|shoulder|[hn]t|h[pc]|day|night|.*tarif"
)
_PART = re.compile(rf"\b(?:{_PHASE}|{_TARIFF})\b")
_BETWEEN_PHASES = re.compile(r"\b(?:[vu] ?)?(?:l? ?([123])[ -]?l? ?([123])|([abc])-?([abc]))$")
_ONE_PHASE = re.compile(rf"\b(?:[vu] ?)?(?:{_PHASE})\b|^(?:[vu]|volt\w*) ?([123abc])n?$")
_REGISTER = re.compile(
    r"[ck]umul|register|counter|lifetime|(?:zahler|meter|teller)stand|today|heute|\b\d+\.8\.\d\b"
    r"|daily (?:yield|generat|produc)"
)
# The words that say what is measured, and not whose it is.
_MEASURE = re.compile(
    r"(?:re)?active|real|energ(?:y|ie|ia)|power|electric(?:ity)?|value|read(?:ing)?|interval|total"
    r"|quantity|amount|volume|grid|from|to|in|p|q|pv|wert|valeur|valore?|waarde|leistung|puissance"
    r"|poten[cz]i?a|vermogen|feed|index|cumulative|register|avg|average|mean|rms|profile"
)
UNIT_WORDS = (
    r"units?|uom|einheit|ma(?:ss|ß)einheit|eenheid|unit[eéaà]|unidade?|enhe[td]|yksikk[oö]"
    r"|jednostka|jednotka"
)


@dataclass(frozen=True)
class Role:
    """What a column holds, or the rows that have one label.

    `flow` is "power" where nothing says more, "other" for what is not read, and else the quantity
    of a `Channel`. `owner` names a meter, and `part` a tariff or a phase.
    """

    flow: str = "power"
    unit: str | None = None
    owner: str = ""
    part: str = ""
    register: bool | None = None


def words_of(header: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())


@lru_cache(4096)
def _plain(label: str) -> str:
    """In lower case and without accents, with spaces between the words."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_|(?<=[a-zA-Z])-(?=[a-zA-Z]{2})", " ", label[:300])
    letters = unicodedata.normalize("NFKD", text.lower())
    return "".join(c for c in letters if not unicodedata.combining(c)).strip(" .")


@lru_cache(4096)
def flow_of(label: str, unit: str | None = None) -> str:
    """The quantity of a channel, from its column's header or its row's category."""
    text = _plain(label)
    flow = next((flow for flow, words in _FLOWS.items() if re.search(words, text)), "power")
    vars_named = re.search(r"rea[ck]?t+i[vf]|blind", text)
    if flow not in ("other", "voltage") and (is_reactive(unit) or vars_named):
        return "reactive_export" if flow in ("export", "generation") else "reactive"
    return flow


def part_of(label: str) -> str:
    """The tariff and the phase that a label names, or ""."""
    return " ".join(match[0] for match in _PART.finditer(_plain(label)))


def is_tariff(label: str) -> bool:
    return bool(_SURE_TARIFF.fullmatch(_plain(label)))


def phase_of(label: str) -> str:
    """A voltage's phase: "1", "2" or "3"; two of those, between phases; or "" if none is named."""
    text = _plain(label).strip("()[] ")
    for pattern, count in ((_BETWEEN_PHASES, 2), (_ONE_PHASE, 1)):
        found = pattern.search(text)
        phases = "".join(filter(None, found.groups())) if found else ""
        if len(set(phases)) == count:
            return phases.translate(str.maketrans("abc", "123"))
    return ""


def counts_up(label: str) -> bool:
    return bool(_REGISTER.search(_plain(label)))


@lru_cache(4096)
def is_measure(word: str) -> bool:
    worded = len(word) > 2 and not word.isdecimal()
    return bool(_MEASURE.fullmatch(_plain(word))) or (worded and flow_of(word) != "power")


def without_parts(label: str) -> str:
    return _PART.sub("", _plain(label)).strip(" _-.:/|()[]")
