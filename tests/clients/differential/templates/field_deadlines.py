"""Deadlines on the fields of hashes."""

FIELD_DEADLINES = """
HSET hash (field value)...
HSET hash (serial field)***
HDEL hash ((field)...|(serial)***)
(HINCRBY|HINCRBYFLOAT|HSETNX) hash field 2
HEXPIREAT hash second [NX|XX|GT|LT] FIELDS (1 field|3 field field serial)
HPEXPIREAT hash instant [NX|XX|GT|LT] FIELDS (1 field|2 field field) [NX|GT]
HSET LASTING A 1 B 2; (HEXPIRE|HPEXPIRE) LASTING lifetime [NX|XX] FIELDS 2 field field; HPERSIST LASTING FIELDS 2 A B
(HEXPIRETIME|HPEXPIRETIME|HPERSIST|HGETDEL) hash FIELDS (1 field|3 field field serial)
HPEXPIRETIME hash FIELDS 4 A B C D
HSET LASTING A 1; SET TEXT 1; (HTTL|HPTTL) (LASTING|ABSENT|TEXT) FIELDS 2 field field
HGETEX hash [EXAT second|PXAT instant|PERSIST] FIELDS (1 field|3 field field serial)
HSETEX hash [FNX|FXX] [EXAT second|PXAT instant|KEEPTTL] FIELDS (1 field value|2 field value field 7)
HSETEX hash FIELDS 1 serial value [PXAT instant|KEEPTTL] [FNX|FXX]
(COPY hash hash REPLACE|RENAME hash hash|HGETALL hash|HSCAN hash 0 COUNT 100000 NOVALUES)
"""

MISTAKES = """
HPEXPIREAT hash instant (FIELDS|FIELDS|NX|GT|1|0|field)... [FIELDS int field]
HPEXPIREAT hash instant [XX] FIELDS int (field)... [FIELDS|LT]
(HPEXPIRETIME|HPERSIST|HGETDEL) hash (FIELDS|field) int (field)...
(HGETEX|HSETEX) hash (PXAT instant|PERSIST|KEEPTTL|FNX|FXX|FIELDS 1 field|FIELDS 1 field 1)... [PXAT|FIELDS|FIELDS 1]
(HGETEX|HSETEX) hash [PXAT instant] FIELDS int (field)...
"""

REDIS_FAMILIES = [FIELD_DEADLINES, MISTAKES]
RULES = {
    "field": (["A", "B", "C", "D"], ["ABSENT"]),
    "instant": (range(4_000_000_000_000, 4_000_000_002_000, 250), [0, 1, -1, 2**46 - 1, 2**46, 2**63, "x"]),
}
