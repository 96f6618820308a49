"""A peer's mistakes, by reason. Each is counted; none is ever a crash."""

from enum import StrEnum


class Reason(StrEnum):
    """Why a message was refused. The values are on the wire, and in the metrics' labels."""

    OVERSIZED = "oversized"
    MALFORMED = "malformed"
    FORMAT = "unknown_format"
    CERTIFICATE = "foreign_certificate"
    SIGNATURE = "bad_signature"
    REVOKED = "revoked"
    RATE = "rate_limited"
    UNEXPECTED = "unexpected"
    NOT_OPERATOR = "not_operator"
    OLD_MANIFEST = "old_manifest"
    SESSION = "session_not_open"
    NOT_CORE = "not_core"
    NO_SHARE = "no_share"
    BAD_PARTIAL = "bad_partial"
    CEREMONY = "ceremony"
    STORAGE = "storage"
    OLD_RELEASE = "old_release"
    RETIRED = "retired"
    CHARTER = "beyond_charter"
    BUSY = "busy"


class Refused(Exception):
    """A message that is dropped. The detail is safe to show, as it quotes none of its bytes."""

    def __init__(self, reason: Reason, detail: str = "") -> None:
        super().__init__(detail or reason.value)
        self.reason = reason
