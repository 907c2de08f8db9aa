"""Strings, bitmaps and HyperLogLogs."""

STRINGS = """
SET string value [NX|XX] [GET] [KEEPTTL|EXAT second|PXAT millisecond]
(SET|SETNX|GETSET|APPEND) string (value|int)
(GET|GETDEL|STRLEN|INCR|DECR) string
(INCRBY|DECRBY) string int
INCRBYFLOAT string fraction
GETEX string [PERSIST|EXAT second|PXAT millisecond]
(GETRANGE|SUBSTR) string int int
SETRANGE string offset value
MGET (string)...
(MSET|MSETNX) (string value)...
SET ONE name; SET TWO name; LCS ONE TWO [LEN] [IDX] [MINMATCHLEN int] [WITHMATCHLEN]
SETBIT string offset bit
GETBIT string offset
BITCOUNT string [index index [BYTE|BIT]]
BITPOS string bit [index [index [BYTE|BIT]]]
(SET BITS name|DEL BITS; RPUSH BITS name); BITCOUNT BITS int int [BYTE|BIT|X]; BITPOS BITS bit int [int [BIT|X]]
BITOP (AND|OR|XOR|NOT) string (string)...
BITFIELD string (GET width offset|[OVERFLOW (WRAP|SAT)] (SET|INCRBY) width offset count)...
BITFIELD string INCRBY u1 9000 1 OVERFLOW FAIL ((SET|INCRBY) width offset count)...
BITFIELD_RO string (GET width offset)...
"""

# HyperLogLogs have their own keys, since Larder is documented to differ on one that a string command has altered.
COUNTERS = """
PFADD counter [(name)...|(serial)***]
PFCOUNT (counter)...
PFMERGE (counter)...
(DEL|TYPE) counter
"""

# To a digest of the wrong length, Redis's SET with GET sends two replies. So it gets only those of the right length.
NEWER = """
SET string (name|int) [IFEQ name|IFNE name|IFDEQ digest|IFDNE digest] [NX|XX] [GET] [KEEPTTL|EXAT second]
SET string name (IFDEQ|IFDNE) (digest|digest|value)
DIGEST string
DELEX string [(IFEQ|IFNE|X) name|(IFDEQ|IFDNE) (digest|digest|name)]
MSETEX (1 string value|2 string name string int|int string name) [NX|XX|GET] [KEEPTTL|EXAT second|PXAT millisecond]
SET string int [EXAT second]
INCREX string [BYINT int] [LBOUND int] [UBOUND int] [SATURATE] [EXAT second|PXAT (millisecond|1)|PERSIST] [ENX]
INCREX string [UBOUND fraction] BYFLOAT fraction [SATURATE] [LBOUND fraction] [ENX] [EXAT second|PERSIST]
INCREX string (BYINT int|BYFLOAT fraction|LBOUND int|UBOUND int|SATURATE|PERSIST|ENX|EXAT second)...
BITOP (DIFF|DIFF1|ANDOR|ONE) string (string)... [string]; GET string:1
"""

VALKEY = """
SET string name [IFEQ name] [GET] [EXAT second]
DELIFEQ string name
RPUSH list name
BITCOUNT string index
"""

FAMILIES = [STRINGS, COUNTERS]
REDIS_FAMILIES = [NEWER]
VALKEY_FAMILIES = [VALKEY]
RULES = {
    "index": ([*range(-3, 7), -1, 0, 100, -100], [2**63 - 1, -(2**63) + 1, 2**32]),
    # The digests of the empty string and of some other names.
    "digest": (["2d06800538d394c2", "e6c632b61e964e1f", "65CD25028F98F158", "575a0b1c44d8843f"], ["z" * 16]),
}
