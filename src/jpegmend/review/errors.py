"""What the page shows as a message. Its `kind` tells the page what to offer."""


class ReviewError(Exception):
    kind = "refused"
    status = 422


class UnknownResultError(ReviewError):
    status = 404


class SecretNeededError(ReviewError):
    kind = "secret"


class KeyNeededError(SecretNeededError):
    """No passphrase will do."""

    kind = "key"


class WouldOverwriteError(ReviewError):
    kind = "overwrite"
    status = 409
