"""HPKE (RFC 9180) in base mode, with X25519, HKDF-SHA256 and ChaCha20-Poly1305."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from .errors import Invalid

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)


def seal(recipient: bytes, plaintext: bytes, context: bytes) -> bytes:
    """A box that only `recipient` opens, and only under the same `context`."""
    try:
        return _SUITE.encrypt(plaintext, X25519PublicKey.from_public_bytes(recipient), context)
    except ValueError:
        raise Invalid("not a usable sealing key") from None


class Recipient:
    """A key pair for one exchange or one ceremony. It is never stored."""

    def __init__(self, revealed: bytes | None = None) -> None:
        """Fresh, or the one that another has `revealed`."""
        try:
            self._key = (
                X25519PrivateKey.generate()
                if revealed is None
                else X25519PrivateKey.from_private_bytes(revealed)
            )
        except ValueError:
            raise Invalid("not a private sealing key") from None
        self.public_key = self._key.public_key().public_bytes_raw()

    def reveal(self) -> bytes:
        """The private key. It opens every box that was sealed to this recipient."""
        return self._key.private_bytes_raw()

    def open(self, box: bytes, context: bytes) -> bytes:
        try:
            return _SUITE.decrypt(box, self._key, context)
        except (InvalidTag, ValueError):
            raise Invalid("the sealed box does not open") from None
