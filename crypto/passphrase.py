"""A private key under a passphrase: PKCS #8 with scrypt and AES-256-CBC (RFC 8018 and 7914).

`cryptography` reads this format, as OpenSSL does, but writes only PBKDF2, which is not memory-hard.
So the structure is put together here, with its ASN.1 encoder.
"""

import base64
import secrets

from cryptography.hazmat import asn1
from cryptography.hazmat.primitives import padding, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
from cryptography.x509 import ObjectIdentifier

# 30 MiB, since OpenSSL refuses a file that needs over 32. The passes make up for that in time.
COST, BLOCK_SIZE, PASSES = 2**14, 15, 5

_PBES2 = ObjectIdentifier("1.2.840.113549.1.5.13")
_SCRYPT = ObjectIdentifier("1.3.6.1.4.1.11591.4.11")
_AES_256_CBC = ObjectIdentifier("2.16.840.1.101.3.4.1.42")
_LABEL = b"ENCRYPTED PRIVATE KEY"


@asn1.sequence
class _ScryptParameters:
    salt: bytes
    cost: int
    block_size: int
    passes: int


@asn1.sequence
class _Derivation:
    algorithm: ObjectIdentifier
    parameters: _ScryptParameters


@asn1.sequence
class _Encryption:
    algorithm: ObjectIdentifier
    iv: bytes


@asn1.sequence
class _SchemeParameters:
    derivation: _Derivation
    encryption: _Encryption


@asn1.sequence
class _Scheme:
    algorithm: ObjectIdentifier
    parameters: _SchemeParameters


@asn1.sequence
class _EncryptedKey:
    scheme: _Scheme
    data: bytes


def is_protected(pem: bytes) -> bool:
    return _LABEL in pem


def protect(key: Ed25519PrivateKey, passphrase: bytes) -> bytes:
    """In PEM. `identity.key_from_pem` reads it."""
    salt, iv = secrets.token_bytes(16), secrets.token_bytes(16)
    plain = key.private_bytes(
        serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    secret = Scrypt(salt, 32, COST, BLOCK_SIZE, PASSES).derive(passphrase)
    padder = padding.PKCS7(128).padder()
    cipher = Cipher(algorithms.AES256(secret), modes.CBC(iv)).encryptor()
    data = cipher.update(padder.update(plain) + padder.finalize()) + cipher.finalize()
    scrypt = _ScryptParameters(salt=salt, cost=COST, block_size=BLOCK_SIZE, passes=PASSES)
    parameters = _SchemeParameters(
        derivation=_Derivation(algorithm=_SCRYPT, parameters=scrypt),
        encryption=_Encryption(algorithm=_AES_256_CBC, iv=iv),
    )
    whole = _EncryptedKey(scheme=_Scheme(algorithm=_PBES2, parameters=parameters), data=data)
    text = base64.b64encode(asn1.encode_der(whole))
    lines = [text[at : at + 64] for at in range(0, len(text), 64)]
    return b"\n".join([b"-----BEGIN %s-----" % _LABEL, *lines, b"-----END %s-----\n" % _LABEL])
