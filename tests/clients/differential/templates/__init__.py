"""The commands to try, in the notation of `grammar`. Every file in this folder is read, and may define:

FAMILIES         texts with a template on each line, of what all peers have. They are compared with Redis 8
REDIS_FAMILIES   the same for what Redis has added since 7.0
NEWEST_FAMILIES  the same for additions that leave data which Redis 7.0 or Valkey, as a replica, cannot hold
VALKEY_FAMILIES  the same for what only Valkey has. They are compared with Valkey
RULES            rules for its templates, like those in requests.py

No reply or effect may depend on the clock or on chance. So lasting deadlines are absolute and far off, streams get
explicit ids, and a random pick asks for all members or none.
"""

from importlib import import_module
from pkgutil import iter_modules

MODULES = [import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__)]


def families(name):
    return [family.strip().splitlines() for module in MODULES for family in getattr(module, name, [])]


COMMON = families("FAMILIES")
NEWEST = families("NEWEST_FAMILIES")
FAMILIES = {"redis8": COMMON + families("REDIS_FAMILIES") + NEWEST, "valkey": families("VALKEY_FAMILIES")}
OWN_RULES = {name: values for module in MODULES for name, values in getattr(module, "RULES", {}).items()}
