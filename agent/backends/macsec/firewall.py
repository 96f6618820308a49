"""Whether nftables closes a bare link. The numbers are those of linux/netfilter/nf_tables.h."""

import errno
import itertools

from ...netlink import unpack
from .queries import Attributes, ask, listed, text

# That of deploy/macsec/bare-link.nft, and those that a cutover makes.
_BARE_TABLE, _CLOSED_TABLE = "meshkey_bare", "meshkey_closed_{}"

_NETLINK_NETFILTER, _NFTABLES = 12, 10 << 8
_INET, _NETDEV = 1, 5
_GET_TABLE, _GET_RULE, _GET_ELEMENTS = 1, 7, 13
_TABLE_NAME, _TABLE_FLAGS, _DORMANT = 1, 2, 1
_RULE_TABLE, _RULE_CHAIN, _RULE_EXPRESSIONS = 1, 2, 4
_EXPRESSION_NAME, _EXPRESSION_DATA = 1, 2
_META_KEY, _IIFNAME = 2, 6
_CMP_DATA, _LOOKUP_SET, _VALUE = 3, 1, 1
_LIST_TABLE, _LIST_SET, _LIST_ELEMENTS = 1, 2, 3
_ELEMENT_KEY, _ELEMENT_FLAGS, _INTERVAL_END = 1, 3, 1
_NAME_BYTES = 16
# No such table, or a kernel without nftables.
_ABSENT = (errno.ENOENT, errno.EPROTONOSUPPORT, errno.EOPNOTSUPP, errno.EINVAL)


def closes_to_all_frames(interface: str) -> bool:
    """Rules for IP alone do not keep frames from a bridge or from batman-adv."""
    return _is_active(_NETDEV, _CLOSED_TABLE.format(interface))


def closes(interface: str) -> bool:
    if closes_to_all_frames(interface):
        return True
    if not _is_active(_INET, _BARE_TABLE):
        return False
    name = interface.encode().ljust(_NAME_BYTES, b"\0")
    rules = _get(_GET_RULE, _INET, {_RULE_TABLE: text(_BARE_TABLE), _RULE_CHAIN: text("input")})
    return any(
        _loads_input_name(first) and _mentions(second, name)
        for rule in rules
        for first, second in itertools.pairwise(listed(rule.get(_RULE_EXPRESSIONS, b"")))
    )


def _get(command: int, family: int, given: Attributes) -> list[Attributes]:
    head, dump = bytes([family, 0, 0, 0]), command != _GET_TABLE
    try:
        answers = ask(_NETLINK_NETFILTER, _NFTABLES | command, head, given, dump=dump)
    except OSError as error:
        if error.errno not in _ABSENT:
            raise
        return []
    return [attributes for _, attributes in answers]


def _is_active(family: int, name: str) -> bool:
    tables = _get(_GET_TABLE, family, {_TABLE_NAME: text(name)})
    return any(not int.from_bytes(each[_TABLE_FLAGS]) & _DORMANT for each in tables)


def _loads_input_name(expression: Attributes) -> bool:
    if expression[_EXPRESSION_NAME] != text("meta"):
        return False
    return int.from_bytes(unpack(expression[_EXPRESSION_DATA])[_META_KEY]) == _IIFNAME


def _mentions(expression: Attributes, name: bytes) -> bool:
    """nft compares with a single name, or with the start of "mesh*", and looks several up."""
    data = unpack(expression.get(_EXPRESSION_DATA, b""))
    if expression[_EXPRESSION_NAME] == text("cmp"):
        return name.startswith(unpack(data[_CMP_DATA])[_VALUE])
    return expression[_EXPRESSION_NAME] == text("lookup") and _set_holds(data[_LOOKUP_SET], name)


def _set_holds(set_name: bytes, name: bytes) -> bool:
    """A set with a wildcard in it is one of intervals. Each has an element for its start, and one
    for the first name after it."""
    answers = _get(_GET_ELEMENTS, _INET, {_LIST_TABLE: text(_BARE_TABLE), _LIST_SET: set_name})
    starts: list[bytes] = []
    ends: list[bytes] = []
    for element in (each for part in answers for each in listed(part.get(_LIST_ELEMENTS, b""))):
        is_end = int.from_bytes(element.get(_ELEMENT_FLAGS, b"")) & _INTERVAL_END
        if _ELEMENT_KEY in element:
            (ends if is_end else starts).append(unpack(element[_ELEMENT_KEY])[_VALUE])
    start = max((each for each in starts if each <= name), default=None)
    if start is None or not ends:
        return start == name
    return not any(start < end <= name for end in ends)
