"""A seeded source of requests: commands, some of them malformed, alone or in transactions and scripts."""

from random import Random

from .grammar import expand
from .replies import is_exact
from .scripts import SCRIPTS
from .templates import OWN_RULES

TYPES = ["string", "hash", "list", "set", "zset", "stream"]
KEYS = [f"{kind}:{n}" for kind in TYPES for n in (1, 2)]
COUNTERS = ["counter:1", "counter:2"]
NAMES = ["a", "b", "c", "ab", "1", "2", "-7", "300", "", "é\r\n"]
LARGEST_ID = f"{2**64 - 1}-{2**64 - 1}"
EDGE_INTEGERS = [2**63 - 1, 2**63, -(2**63) + 1, -(2**63), 2**31, 2**32, "01", "+1", " 1", "1.5", "", "x"]
EDGE_SCORES = ["inf", "-inf", "nan", "1e17", "-1e18", "1e308", "1e400", "1e-7", "0.1", 2**53 + 1, "0x10", " 1", "", "x"]

# For each rule that a template can name, its usual values and its rare ones.
RULES = {
    **{kind: ([f"{kind}:1", f"{kind}:1", f"{kind}:2"], KEYS) for kind in TYPES},
    "key": (KEYS, ["absent"]),
    "counter": (COUNTERS, ["list:1"]),
    "database": ([0, 0, 1], [16, -1, "x"]),
    "name": (NAMES, ["n" * 70, "long" * 80, 2**63 - 1, "007"]),
    "value": (NAMES, ["v" * 300, "w" * 3000, "x" * 20000, 2**63 - 1, "1.50"]),
    "serial": (range(200), range(200, 900)),
    "int": ([*range(-3, 7), -1, 0, 100, -100], EDGE_INTEGERS),
    # Like "int" but without the largest integer, since Redis lets a stream's counters overflow.
    "total": ([*range(-3, 7), -1, 0, 100, -100], [2**62, *EDGE_INTEGERS[1:]]),
    "count": (range(-300, 300), [2**62, "x"]),
    "offset": (range(40), [-1, 5000, 2**40, "#1", "x"]),
    "bit": ([0, 1], [2, -1, "x"]),
    "width": (["u1", "u8", "i5", "i16", "u63", "i64"], ["u64", "i0", "x"]),
    "fraction": (["0.5", "-1.25", "3", "1e3", "0.1"], ["1e30", "1e-9", "inf", "nan", "", "x"]),
    "score": ([*range(-2, 5), "1.5", "-0.25"], EDGE_SCORES),
    "bound": (["-inf", "+inf", 0, 2, "(1", "(3", 150], ["(", "(inf", "nan", "[1", "x"]),
    "edge": (["-", "+", "[a", "(b", "[1", "(5"], ["[", "(", "a", ""]),
    "second": (range(4_000_000_000, 4_000_000_005), [0, -1, 2**63 - 1, "x"]),
    "millisecond": (range(4_000_000_000_000, 4_000_000_005_000, 250), [0, -1, 2**63, "x"]),
    "lifetime": ([10**8], [0, -1, 2**63 - 1, "x"]),
    "timeout": (["0.002"], [-1, "x"]),
    "pattern": (["*", "*1", "s*", "?", "[a-l]*", "[^s]*"], ["", "\\", "[", "*\\:2"]),
    "weights": (["hash:*->b", "hash:*->a"], ["list:*"]),
    "degrees": ([n / 7 for n in range(-70, 70)], [86, 181, "x"]),
    "reach": ([1, 500, 2000, 10**6], [0, -1, "x"]),
    "unit": (["m", "km", "MI", "ft"], ["x"]),
    "group": (["g", "g", "g", "h"], [""]),
    "consumer": (["ann", "bob"], [""]),
    **OWN_RULES,
}


class Requests:
    def __init__(self, seed, families, has_scripts=True):
        self.form_weights = [8, 1, has_scripts]
        self.families = families
        self.random = Random(seed)
        self.newest_id = 1

    def next(self, family):
        """Returns the commands of one request. Any transaction among them is complete."""
        form = self.random.choices([self._plain, self._transaction, self._script], self.form_weights)[0]
        return [[str(word).encode() for word in command] for command in form(family)]

    def _word(self, rule):
        is_rare = self.random.random() < 0.08
        if rule == "fresh":
            self.newest_id += self.random.randrange(2)
            choices = [f"{self.newest_id}-*"], [self.newest_id, "0-0", "1-", "x"]
        elif rule == "id":
            near = max(0, self.newest_id - self.random.randrange(-1, 8))
            choices = [near, f"{near}-0", f"{near}-1"], [f"({near}", "0", "-", "+", "(" + LARGEST_ID, "1-2-3", "x"]
        else:
            choices = RULES[rule]
        return self.random.choice(choices[is_rare])

    def _plain(self, family):
        family = family if self.random.random() < 0.8 else self.random.choice(self.families)
        commands = expand(self.random.choice(family), self._word, self.random)
        if len(commands) == 1 and self.random.random() < 0.06:
            return [self._malformed(commands[0])]
        return commands

    def _malformed(self, command):
        # Without their later arguments these commands would block for long, pick at random or return a cursor.
        # The docs list how Larder accepts more than Redis does in the other two.
        if command[0].startswith(("BL", "BR", "BZ", "BITCOUNT", "BITPOS")) or command[0].endswith(
            ("SPOP", "RANDMEMBER", "FIELD", "SCAN")
        ):
            return command[:1]
        # Cut short, these would list clients, whose lines differ.
        if command[0] == "CLIENT":
            return command[:1]
        return self.random.choice([command[: self.random.randint(1, len(command))], [*command, "EXTRA"]])

    def _transaction(self, family):
        before = self._plain(family)
        watched = [word for word in before[0] if word in KEYS] or [self._word("key")]
        queued = [command for _ in range(self.random.randrange(4)) for command in self._plain(family)]
        ending = self.random.choices(["EXEC", "DISCARD"], [9, 1])
        return [*self.random.choice([[], [["WATCH", *watched]]]), *before, ["MULTI"], *queued, ending]

    def _script(self, family):
        commands = self._plain(family)
        if len(commands) > 1 or not is_exact(commands[0][0]):
            return commands
        name = self.random.choices(["EVAL", "EVAL_RO"], [5, 1])[0]
        return [[name, self.random.choice(SCRIPTS), *self.random.choice([[0], [1, self._word("key")]]), *commands[0]]]
