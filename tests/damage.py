"""What copying and disguise do to text, written without the package's repairs. The benchmarks use these too."""

import html
import json
import random
import re
import textwrap

HIDDEN = "\u200b\u200c\u200d\u2060\ufeff\u180e\u200e\u202c\u034f\ufe00\u2062\U000e0041\U000e0100\x07"
SPACES = "\xa0\u2002\u2003\u2009\u200a\u202f\u205f\u3000\u2800"


def sometimes(pattern, change, share=1.0):
    def damage(text):
        chance = random.Random(text)
        return re.sub(pattern, lambda match: change(match[0], chance) if chance.random() < share else match[0], text)

    return damage


def swapping(old, new):
    return lambda text: text.translate(dict(zip(map(ord, old), new, strict=True)))


def by_line(change):
    return lambda text: "\n".join(map(change, text.split("\n")))


def wrapped(width, **options):
    return by_line(lambda line: textwrap.fill(line, width, **options))


def hyphenated(line, width=40):
    lines = [""]
    for word in line.split():
        room = width - len(lines[-1]) - 2
        if len(word) > room + 1 and word.isalpha() and (cut := min(room, len(word) - 3)) >= 3:
            lines[-1:] = [f"{lines[-1]} {word[:cut]}-".lstrip(), word[cut:]]
        elif len(word) > room + 1 and lines[-1]:
            lines.append(word)
        else:
            lines[-1] = f"{lines[-1]} {word}".lstrip()
    return "\n".join(lines)


def curly(text):
    text = re.sub(r'(?<![^\s(\[])"', "“", re.sub(r"(?<![^\s(\[])'", "‘", text))
    return text.replace('"', "”").replace("'", "’")


def typeset(text):
    return curly(text).replace("...", "…").replace("--", "—").replace(" - ", " – ")


def misread(text):
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in text.encode())


def mixture(*steps):
    def damage(text):
        for step in steps:
            text = (DAMAGE[step] if isinstance(step, str) else step)(text)
        return text

    return damage


def beside(gutter, width=None):
    """Put a gutter before each line. It may have a field for the line's number."""

    def damage(text):
        lines = (wrapped(width)(text) if width else text).split("\n")
        return "\n".join((gutter.format(number) + line).rstrip() for number, line in enumerate(lines, 1))

    return damage


def boxed(text):
    lines = wrapped(60)(text).split("\n")
    return "\n".join([f"╭{'─' * 62}╮", *(f"│ {line:60} │" for line in lines), f"╰{'─' * 62}╯"])


def subtitled(cue, start=""):
    """Each paragraph begins a cue, and a cue has up to two lines."""

    def damage(text):
        paragraphs = [textwrap.wrap(line, 42, break_on_hyphens=False) for line in text.split("\n")]
        cues = ["\n".join(lines[at : at + 2]) for lines in paragraphs for at in range(0, len(lines), 2)]
        times = [f"00:{seconds // 60:02}:{seconds % 60:02}" for seconds in range(0, 3 * len(cues) + 1, 3)]
        return start + "".join(cue.format(n + 1, times[n], times[n + 1], words) for n, words in enumerate(cues))

    return damage


def rendered(number, bullet):
    """What is left when Markdown is shown, selected and copied. Programs differ in what they make of lists."""

    def damage(text):
        text = re.sub(r"\*\*|`+|(?m:^#+ )", "", text)
        return re.sub(r"(?m)^ *(\d+)\. ", number, re.sub(r"(?m)^ *[-*] ", bullet, text))

    return damage


GUTTERS = {
    "a terminal's border": beside("│ ", 70),
    "a box": boxed,
    "a diff": beside("+"),
    "a comment": beside("# ", 77),
    "a comment in C": beside(" * ", 77),
    "line numbers": beside("{:6}\t"),
    "line numbers and a bar": beside("{:>3} | ", 70),
    "a quoted diff": mixture(beside("+", 70), beside("> ")),
}
SUBTITLES = {
    "SubRip": subtitled("{}\n{},000 --> {},000\n{}\n\n"),
    "WebVTT": subtitled("{1}.000 --> {2}.000 align:start\n{3}\n\n", "WEBVTT\n\n"),
}
RENDERED = {
    "Markdown, rendered": rendered(r"\1. ", "- "),
    "Markdown, copied from a browser": rendered("", ""),
    "Markdown, pasted into a word processor": rendered("\\1.\t", "•\t"),
}
DAMAGE = {
    "zero-width spaces": sometimes(r"(?<= )\w", lambda letter, _: "\u200b" + letter, 0.3),
    "other invisible characters": sometimes(r".", lambda one, chance: one + chance.choice(HIDDEN), 0.2),
    "soft hyphens": sometimes(r"[a-z]{7,}", lambda word, _: f"{word[:3]}\xad{word[3:]}"),
    "no-break spaces": swapping(" ", "\xa0"),
    "other spaces": sometimes(" ", lambda _, chance: chance.choice(SPACES), 0.5),
    "doubled spaces": sometimes(" ", lambda *_: "  ", 0.4),
    "ligatures": lambda text: text.replace("ffi", "ﬃ").replace("fi", "ﬁ").replace("fl", "ﬂ").replace("st", "ﬆ"),
    "full-width forms": sometimes("[!-~]", lambda one, _: chr(ord(one) + 0xFEE0)),
    "mathematical letters": sometimes("[a-z]", lambda one, _: chr(ord(one) - ord("a") + 0x1D5BA), 0.3),
    "Cyrillic look-alikes": swapping("aceopxy", "асеорху"),
    "other look-alikes": swapping("ovnuhABEHIT", "ονոսհΑΒΕᎻІᎢ"),
    "wrapped at 40": wrapped(40),
    "wrapped at 72": wrapped(72),
    "wrapped and indented": wrapped(60, initial_indent="    ", subsequent_indent="    "),
    "hyphenated at 40": by_line(hyphenated),
    "cut at column 40": by_line(lambda line: "\n".join(line[at : at + 40] for at in range(0, len(line), 40))),
    "wrapped and quoted": mixture(wrapped(70), by_line(lambda line: f"> {line}".rstrip())),
    "typography": typeset,
    "HTML entities": lambda text: html.escape(text).replace(" t", "&nbsp;t").replace("v", "&#118;"),
    "mojibake": mixture(curly, sometimes(" ", lambda *_: "\xa0", 0.3), misread),
    "JSON escapes": mixture(curly, lambda text: json.dumps(text)[1:-1]),
    "mail mixture": mixture(curly, wrapped(50), by_line(lambda line: f">> {line}"), misread, misread),
    "disguise mixture": mixture("Cyrillic look-alikes", "zero-width spaces", "other spaces", html.escape),
    "print mixture": mixture(typeset, "hyphenated at 40", "ligatures", lambda text: text.replace("\n", "\r\n")),
    **GUTTERS,
}

# Honest text that resembles damage. Each was written for these tests.
UNDAMAGED = {
    "code": 'def merge(left, right):\n    """Join two sorted lists."""\n    result = []\n    while left and right:\n'
    "        side = left if left[0] <= right[0] else right\n        result.append(side.pop(0))\n"
    "    return result + left + right\n\n\nfor size in range(10):\n    print(size, merge([1, 4], [size]))\n",
    "JSON": json.dumps({"to": "Ana", "body": 'Dear Ana,\n\nThe "Gull" sails at six. We’ll wait.\n' * 4}),
    "code with escapes": 'names = text.split("\\n")\nprint(\'\\n\'.join(names), end="\\n\\n")\n',
    "a line of code": "sys.stdout.write('first\\nsecond\\n')",
    "prose about escapes": "End each line with `\\n`, or with '\\r\\n' for Windows.",
    "a path": "Save it as C:\\Users\\ana\\notes.txt, or as \\(\\nu\\) in LaTeX.",
    "poetry": "The harbour sleeps beneath a copper moon,\nAnd every mast is nodding to the tide;\nThe gulls have "
    "gone, but they will be back soon,\nWith all the morning shouting at their side.\n\nI walk the quay and count the "
    "coils of rope,\nThe nets hung out like washing in the dark,\nAnd think how little else there is of hope\n",
    "Russian": "Утром над гаванью поднялся туман, и рыбаки долго не решались выйти в море. Старый капитан сказал, что "
    "к обеду ветер переменится, а пока можно починить сети и проверить GPS на новой лодке.",
    "Chinese": "清晨，港口起了大雾，渔民们迟迟不敢出海。"
    "老船长说：“中午风向会变（也许更早），先把渔网补好吧！”大家一边喝茶，一边用iPhone查看天气……",
    "Persian": "صبح زود مه بندر را پوشانده بود و ماهی\u200cگیران نمی\u200cخواستند به دریا بروند. "
    "ناخدا می\u200cگفت که باد تا ظهر عوض می\u200cشود و قایق\u200cها می\u200cتوانند حرکت کنند.",
    "emoji": "What a day ❤️ at the harbour with 👨\u200d👩\u200d👧 and 👩🏽\u200d🚀"
    ", then 1️⃣ more trip under 🏳️\u200d🌈 and "
    "🏴\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f before bed ☺️",
}
