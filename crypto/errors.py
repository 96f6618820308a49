"""Failures caused by someone else's bytes. Our own mistakes raise the built-in errors."""


class Invalid(Exception):
    """A point, signature, certificate or sealed box does not check out."""


class BadDeal(Invalid):
    """A deal cannot be used, through its dealer's fault."""

    def __init__(self, dealer: int, reason: str) -> None:
        super().__init__(reason)
        self.dealer = dealer
