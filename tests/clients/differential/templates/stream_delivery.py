"""What Redis 8 has added to streams: deletions that regard the groups, released and idle entries, and IDMP."""

# QUEUE starts anew now and then, so that its few ids meet often. It also stays within one of Redis's nodes, at whose
# edge Redis would end a trim with ACKED. Its idle entries are claimed all at once, since their order depends on the clock.
QUEUE = """
DEL QUEUE; (XADD QUEUE 0-* name name;)... (XADD QUEUE 0-* A B; XADD QUEUE 0-* A B;)... XGROUP CREATE QUEUE usual 0
XADD QUEUE [references] [MAXLEN [=] int|MINID slot] 0-* name name
XGROUP (CREATE|CREATE|SETID) QUEUE group (0|$|slot)
XREADGROUP GROUP group consumer [COUNT int] [NOACK] STREAMS QUEUE (>|>|0)
XREADGROUP GROUP usual consumer COUNT 3 STREAMS QUEUE >; XNACK QUEUE usual mode IDS 2 slot slot
XREADGROUP GROUP group consumer [COUNT int] CLAIM (99999999|99999999|-1|X) [NOACK] STREAMS (QUEUE >|QUEUE QUEUE > (>|0))
XREADGROUP GROUP group consumer CLAIM 0 [NOACK] [BLOCK 1] STREAMS QUEUE >
XNACK (QUEUE|QUEUE|stream) group mode [FORCE] IDS (1 slot|3 slot slot slot|int slot) [RETRYCOUNT int] [FORCE]
XDELEX (QUEUE|QUEUE|stream) [references] IDS (1 slot|3 slot slot slot|int slot) [references]
XACKDEL (QUEUE|QUEUE|stream) group [references] IDS (1 slot|3 slot slot slot|int slot) [references]
XTRIM QUEUE (MAXLEN int|MINID slot) references [references]
XTRIM stream (MINID id references|MAXLEN int DELREF)
XACK QUEUE group (slot)...
XCLAIM QUEUE group consumer (0|99999999) (slot)... [FORCE] [JUSTID]
XAUTOCLAIM QUEUE group consumer (0|99999999) - [COUNT int]
XPENDING QUEUE group [[IDLE 99999999] - + 9 [consumer]]
XINFO (STREAM QUEUE FULL|GROUPS QUEUE)
"""

# An id far in the future makes those that follow predictable, and keeps their records from expiring.
ONCE = """
XADD ONCE FUTURE A B; XADD ONCE IDMP name name [MAXLEN int] (*|*|*|fresh) name name
XADD ONCE FUTURE A B; XADD ONCE IDMP (1|2) (1|2|3|4) * name name
XADD ONCE FUTURE A B; XADD ONCE IDMPAUTO (1|name) [IDMPAUTO 2] * ((1|2) (1|value))...
XADD ONCE FUTURE A B; XADD ONCE * A B; XIDMPRECORD ONCE serial serial (FUTURE|id)
XIDMPRECORD (stream|ONCE) name name (0-0|X)
XCFGSET (ONCE|ONCE|stream) [IDMP-MAXSIZE (2|3|int)] [IDMP-DURATION (100|86401|total)] [IDMP-MAXSIZE 2]
XINFO STREAM ONCE [FULL]
""".replace("FUTURE", "9000000000000-0")

NEWEST_FAMILIES = [QUEUE, ONCE]

RULES = {
    "slot": ([f"0-{n}" for n in range(1, 8)], ["0", "1", "-", "x"]),
    "references": (["KEEPREF", "DELREF", "ACKED", "ACKED"], ["x"]),
    "usual": (["g"], ["h"]),
    "mode": (["SILENT", "FAIL", "FATAL"], ["x"]),
}
