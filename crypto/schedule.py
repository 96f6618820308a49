"""The key schedule: service signature -> session secret -> keys -> what a back end needs.

Every step is HKDF-SHA256 under a label of its own, so no derived value reveals another.
"""

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

KEY_BYTES = 32


def session_message(network: bytes, generation: int, session: int) -> bytes:
    """What the service signs. The signature is the secret of that session."""
    return b"meshkey/1/session" + network + generation.to_bytes(8) + session.to_bytes(8)


def witness_message(network: bytes, generation: int, session: int) -> bytes:
    """What a core signs to show that it could sign that session. No key follows from it."""
    return b"meshkey/1/witness" + network + generation.to_bytes(8) + session.to_bytes(8)


def session_secret(signature: bytes) -> bytes:
    return derive(signature, "session secret")


def backbone_key(secret: bytes, index: int) -> bytes:
    return derive(secret, "backbone key", index.to_bytes(8))


def fingerprint(material: bytes) -> str:
    """A one-way name for a key, safe to show."""
    return derive(material, "fingerprint", length=8).hex()


def derive(secret: bytes, purpose: str, context: bytes = b"", length: int = KEY_BYTES) -> bytes:
    info = b"meshkey/1/" + purpose.encode() + b"\0" + context
    return HKDF(SHA256(), length, salt=None, info=info).derive(secret)
