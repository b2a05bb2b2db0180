"""What a user sees."""


def printed(result):
    """The printout on one line."""
    return " ".join(repr(result).split())
