"""Streams."""

STREAMS = """
XADD stream [NOMKSTREAM] [MAXLEN [=] int|MINID id] fresh (name value)...
XADD stream fresh name value; XADD stream fresh name value; XADD stream fresh name value
(XADD stream fresh name name;)*** XLEN stream
(XRANGE stream (-|id) (+|id)|XREVRANGE stream (+|id) (-|id)) [COUNT int]
XDEL stream (id)...
XTRIM stream (MAXLEN [=] int|MINID id)
XTRIM stream (MAXLEN int|MINID id) LIMIT int
XSETID stream id [ENTRIESADDED total] [MAXDELETEDID id]
XREAD [COUNT int] [BLOCK 1] STREAMS (stream (id|$)|stream stream id id)
XGROUP (CREATE|CREATE|SETID) stream group (id|0|$) [MKSTREAM] [ENTRIESREAD total]
XGROUP (DESTROY stream group|(CREATECONSUMER|DELCONSUMER) stream group consumer)
XREADGROUP GROUP group consumer [COUNT int] [NOACK] STREAMS stream >
XREADGROUP GROUP group consumer [COUNT int] [BLOCK 1] STREAMS (stream (id|0)|stream stream > (>|id))
XACK stream group (id)...
XPENDING stream group [[IDLE (0|99999999)] (-|id) (+|id) int [consumer]]
XCLAIM stream group consumer (0|0|99999999) (id)... [RETRYCOUNT int] [FORCE] [JUSTID] [LASTID id]
XAUTOCLAIM stream group consumer (0|0|99999999) (-|id) [COUNT int] [JUSTID]
XINFO (STREAM stream [FULL [COUNT int]]|GROUPS stream|CONSUMERS stream group)
"""

FAMILIES = [STREAMS]
