"""Expands the command templates in templates/.

A word of lower-case letters names a rule, and any other stands for itself. `(a|b)` is a choice and `[a]` may be left out.
`(a)...` comes up to three times, and `(a)***` often enough to outgrow a packed collection. `;` ends a command.
"""

import re

TOKEN = re.compile(r"\.\.\.|\*\*\*|[][()|;]|[^][()|;\s]+")
REPEATS = {"...": (1, 1, 2, 3), "***": (20, 140, 600)}


def parse(tokens):
    """Parses tokens up to a closing bracket into choices. Each is a list of (word or nested choices, repeat counts)."""
    choices = [[]]
    for token in tokens:
        if token in (")", "]"):
            break
        if token == "|":
            choices.append([])
        elif token in REPEATS:
            choices[-1][-1] = (choices[-1][-1][0], REPEATS[token])
        elif token in ("(", "["):
            choices[-1].append((parse(tokens), (1,) if token == "(" else (0, 0, 1)))
        else:
            choices[-1].append((token, (1,)))
    return choices


def expand(template, word_for, random):
    commands = [[]]

    def walk(choices):
        for part, counts in random.choice(choices):
            for _ in range(random.choice(counts)):
                if isinstance(part, list):
                    walk(part)
                elif part == ";":
                    commands.append([])
                else:
                    commands[-1].append(word_for(part) if part.isalpha() and part.islower() else part)

    walk(parse(iter(TOKEN.findall(template))))
    return commands
