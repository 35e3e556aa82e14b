"""Text as LaTeX that pdfLaTeX sets without any package."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import groupby

from semicompreg._util._exceptions import DataWarning, warn

_SMALL_GREEK = (
    r"\alpha \beta \gamma \delta \epsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu \xi "
    r"\mathrm{o} \pi \rho \varsigma \sigma \tau \upsilon \phi \chi \psi \omega"
)
#: Those that look like Latin letters have no commands. The alphabet has a gap before Sigma.
_CAPITAL_GREEK = r"A B \Gamma \Delta E Z H \Theta I K \Lambda M N \Xi O \Pi P"
_LAST_CAPITAL_GREEK = r"\Sigma T \Upsilon \Phi X \Psi \Omega"


def _alphabet(first: int, letters: str) -> dict[str, str]:
    """The command for each character from code ``first`` on. Latin letters are set upright."""
    return {
        chr(first + j): letter if letter.startswith("\\") else rf"\mathrm{{{letter}}}"
        for j, letter in enumerate(letters.split())
    }


#: What is set in mathematics.
_MATHEMATICS = {
    **_alphabet(0x3B1, _SMALL_GREEK),
    **_alphabet(0x391, _CAPITAL_GREEK),
    **_alphabet(0x3A3, _LAST_CAPITAL_GREEK),
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{DIVISION SIGN}": r"\div",
    "\N{PLUS-MINUS SIGN}": r"\pm",
    "\N{MINUS-OR-PLUS SIGN}": r"\mp",
    "\N{LESS-THAN OR EQUAL TO}": r"\leq",
    "\N{LESS-THAN OR SLANTED EQUAL TO}": r"\leq",
    "\N{LESS-THAN OVER EQUAL TO}": r"\leq",
    "\N{GREATER-THAN OR EQUAL TO}": r"\geq",
    "\N{GREATER-THAN OR SLANTED EQUAL TO}": r"\geq",
    "\N{GREATER-THAN OVER EQUAL TO}": r"\geq",
    "\N{MUCH LESS-THAN}": r"\ll",
    "\N{MUCH GREATER-THAN}": r"\gg",
    "\N{NOT EQUAL TO}": r"\neq",
    "\N{ALMOST EQUAL TO}": r"\approx",
    "\N{TILDE OPERATOR}": r"\sim",
    "\N{IDENTICAL TO}": r"\equiv",
    "\N{INFINITY}": r"\infty",
    "\N{INCREMENT}": r"\Delta",
    "\N{N-ARY SUMMATION}": r"\Sigma",
    "\N{SQUARE ROOT}": r"\surd",
    "\N{ELEMENT OF}": r"\in",
    "\N{NOT SIGN}": r"\neg",
    "\N{DEGREE SIGN}": r"^\circ",
    "\N{PRIME}": "'",
    "\N{MIDDLE DOT}": r"\cdot",
    "\N{DOT OPERATOR}": r"\cdot",
    "\N{BULLET}": r"\bullet",
    "\N{DAGGER}": r"\dagger",
    "\N{DOUBLE DAGGER}": r"\ddagger",
    "\N{RIGHTWARDS ARROW}": r"\rightarrow",
    "\N{LEFTWARDS ARROW}": r"\leftarrow",
    "\N{LEFT RIGHT ARROW}": r"\leftrightarrow",
    "\N{UPWARDS ARROW}": r"\uparrow",
    "\N{DOWNWARDS ARROW}": r"\downarrow",
    "\N{RIGHTWARDS DOUBLE ARROW}": r"\Rightarrow",
}
_COMMANDS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"${command}$" for character, command in _MATHEMATICS.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "\N{NO-BREAK SPACE}": "~",
    "\N{HYPHEN}": "-",
    "\N{FIGURE DASH}": r"\textendash{}",
    "\N{FRACTION SLASH}": "/",
    "\N{DIVISION SLASH}": "/",
    "\N{TRADE MARK SIGN}": r"\texttrademark{}",
}
#: Letters and signs that pdfLaTeX reads as they are, in any encoding of its fonts.
_READ_AS_THEY_ARE = (
    "ßæÆøØœŒłŁ¡¿§¶©®£¥€¢‰\N{LATIN SMALL LETTER DOTLESS I}\N{EN DASH}\N{EM DASH}"
    "\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}“”"
)
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING DOT BELOW}": "d",
    "\N{COMBINING COMMA BELOW}": "textcommabelow",
    "\N{COMBINING CEDILLA}": "c",
}
#: The most characters in a label that stays on one line.
_LONGEST_LABEL = 26
#: In points: the text of an article in 10-point type, which is about the narrowest in use.
_PAGE = 345
#: The widths of characters. Any other counts as a capital.
_EMS = {
    ".,:;il": 0.28,
    " fjI": 0.36,
    "()rst": 0.4,
    "0123456789acegoz/": 0.5,
    "bdhknpquvxy": 0.56,
    "mMW%": 0.9,
}
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}

#: Any other character is set if the engine reads Unicode or the document has loaded fonts that
#: know it. Otherwise its code stands in its place, so that the document still compiles.
_FALLBACK = r"\unicodeorcode"
_DEFINE_FALLBACK = rf"""\providecommand{{{_FALLBACK}}}[2]{{\ifdefined\Umathchar#1\else
\ifcsname\encodingdefault\string\k\endcsname\ifcsname u8:\detokenize{{#1}}\endcsname#1\else
{{[U+#2]}}\allowbreak\fi\else{{[U+#2]}}\allowbreak\fi\fi}}%
"""


def latex(text: str) -> str:
    """The text, escaped. Pass the finished whole through ``with_definitions``."""
    parts = []
    for script, run in groupby(_letters(text), key=_script):
        if script:
            parts.append(f"{script}{{{latex(unicodedata.normalize('NFKC', ''.join(run)))}}}")
        else:
            parts.extend(map(_escaped, run))
    # Hyphens in a row would join into a dash.
    escaped = re.sub("-(?=-)", "-{}", "".join(parts))
    # A star at the start of a row would join the \\ that ends the row before.
    return "{}" + escaped if escaped.startswith("*") else escaped


def latex_label(text: str) -> str:
    """A row's label, escaped. A long one wraps, or it would push the numbers off the page."""
    escaped, width = latex(text), _wrapped_to(text)
    if width is None:
        return escaped
    return rf"\parbox[t]{{{width:g}em}}{{\raggedright\hangindent.5em\strut {escaped}\strut}}"


def _wrapped_to(label: str) -> float | None:
    """The width in ems of a label that wraps."""
    if (len(label) <= _LONGEST_LABEL or " " not in label) and _FALLBACK not in latex(label):
        return None
    return max(_LONGEST_LABEL, *map(len, label.split())) / 2  # a letter is about half an em wide


def label_ems(text: str) -> float:
    return _wrapped_to(text) or ems(text)


def ems(text: str) -> float:
    """About the width of a text in the default font, and seldom less."""
    return sum(next((em for kind, em in _EMS.items() if letter in kind), 0.8) for letter in text)


def fitted_to_page(tabular: str, widths: Sequence[float]) -> str:
    """A table in the largest type and with the widest gaps that fit. Its ``widths`` are in ems."""

    def fits(em: float, gap: float) -> bool:
        return em * sum(widths) + 2 * gap * len(widths) <= _PAGE

    if fits(em=10, gap=6):
        return tabular
    if fits(em=8.5, gap=4):
        return compact(tabular)
    return compact(tabular, "footnotesize" if fits(em=8.5, gap=2) else "scriptsize", gap=2)


def compact(tabular: str, size: str = "footnotesize", gap: int = 4) -> str:
    """A table of many columns, in smaller type and with narrower gaps."""
    return f"{{\\{size}\\setlength{{\\tabcolsep}}{{{gap}pt}}\n{tabular}\\par}}"


def with_definitions(source: str) -> str:
    """Escaped LaTeX, after the definition that it needs for characters that pdfLaTeX cannot set."""
    unknown = dict.fromkeys(re.findall(rf"{re.escape(_FALLBACK)}{{(.)}}", source))
    if not unknown:
        return source
    warn(
        f"Without further fonts, pdfLaTeX cannot set {' '.join(list(unknown)[:10])} and shows "
        "their codes instead. Compile with LuaLaTeX or XeLaTeX and a font that has them, or change "
        "those labels with set_labels().",
        DataWarning,
    )
    return _DEFINE_FALLBACK + source


def _letters(text: str) -> list[str]:
    """The text's characters, each with any accents that follow it."""
    letters: list[str] = []
    for character in unicodedata.normalize("NFC", text):
        if letters and character in _ACCENTS:
            letters[-1] += character
        else:
            letters.append(character)
    return letters


def _script(letter: str) -> str:
    """The command for a subscript or a superscript; empty for any other letter."""
    if letter in _COMMANDS:
        return ""
    return _SCRIPTS.get(unicodedata.decomposition(letter[0]).partition(" ")[0], "")


def _escaped(letter: str) -> str:
    """One letter, with any accents, as LaTeX."""
    if letter in _COMMANDS:
        return _COMMANDS[letter]
    if letter.isspace():
        return " "
    if (letter.isascii() and letter.isprintable()) or letter in _READ_AS_THEY_ARE:
        return letter
    category = unicodedata.category(letter[0])
    if category == "Cf":  # such as a soft hyphen, which shows as nothing
        return ""
    if category == "Cc":  # TeX refuses even to read some of these
        return f"{{[U+{ord(letter[0]):04X}]}}"
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if accents and base.isascii() and base.isalpha() and set(accents) <= _ACCENTS.keys():
        return _accented(letter, base, accents)
    simpler = unicodedata.normalize("NFKC", letter)
    if category == "No" and "\N{FRACTION SLASH}" in simpler:
        above, below = simpler.split("\N{FRACTION SLASH}")
        return rf"$\frac{{{above}}}{{{below}}}$"
    if simpler != letter:  # such as the micro sign, a Roman numeral, or a unit in one character
        return latex(simpler)
    if len(letter) > 1:
        return "".join(map(_escaped, letter))
    return f"{_FALLBACK}{{{letter}}}{{{ord(letter):04X}}}"


def _accented(letter: str, base: str, accents: list[str]) -> str:
    """A Latin letter with its accents. Those of western Europe stay as they are written."""
    if len(letter) == 1 and ord(letter) < 0x100:
        return letter
    for accent in accents:
        base = f"\\{_ACCENTS[accent]}{{{base}}}"
    return base
