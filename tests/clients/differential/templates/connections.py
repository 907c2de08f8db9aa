"""Commands about connections. No filter here matches a client, so nobody is listed or killed."""

NEWER = """
CLIENT NO-TOUCH (ON|OFF|X)
CLIENT KILL ID 99999999 MAXAGE int
"""

VALKEY = """
CLIENT CAPA (name)...
CLIENT (LIST|KILL) NAME NOBODY ((MAXAGE|IDLE|DB|NOT-DB) int|(FLAGS|NOT-FLAGS|CAPA|NOT-CAPA) letters|filter name)...
COMMANDLOG (GET int|LEN|RESET) (LARGE-REQUEST|LARGE-REPLY|X)
"""

REDIS_FAMILIES = [NEWER]
VALKEY_FAMILIES = [VALKEY]
RULES = {
    "letters": (["r", "N", "Px", ""], ["?"]),
    "filter": (
        ["IP", "NOT-IP", "LIB-NAME", "NOT-LIB-VER", "NOT-NAME", "NOT-ADDR"],
        ["NOT-USER", "NOT-TYPE", "NOT-IDLE"],
    ),
}
