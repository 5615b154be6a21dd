"""Names the calls of Crazyswarm that have no counterpart here."""

from typing import Any


def unsupported(owner: str, name: str) -> AttributeError:
    return AttributeError(
        f"{owner}.{name} is not supported under mcbf script; docs/scripts.md lists the calls that are"
    )


class Partial:
    """Has only some of the members of Crazyswarm's class of that name."""

    def __getattr__(self, name: str) -> Any:
        raise unsupported(type(self).__name__.rstrip("12"), name)
