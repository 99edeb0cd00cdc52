"""Which symbols lead and which are targets, by `research.leaders` and `research.targets`."""

from collections.abc import Hashable, Sequence
from typing import Literal

from tailedge.core.notices import Notice
from tailedge.errors import DataError
from tailedge.feeds.clean.selection import SymbolFilter
from tailedge.research.settings import Method, ResearchSettings

Role = Literal["leaders", "targets"]


def with_role(names: Sequence[Hashable], method: Method, role: Role) -> list[int]:
    """The positions of the names that have the role. A limit that leaves none is refused."""
    wanted = SymbolFilter(getattr(method, role))
    found = [at for at, name in enumerate(names) if wanted(str(name))]
    if not found:
        wanted.check(f"research.{role}")
    return found


def check_roles(
    leaders: Sequence[Hashable], targets: Sequence[Hashable], settings: ResearchSettings | Method
) -> None:
    """Refuse a name or pattern that matches nothing, since a misspelt one would go untested unnoticed."""
    for role, names in (("leaders", leaders), ("targets", targets)):
        wanted = SymbolFilter(getattr(settings, role))
        for name in names:
            wanted(str(name))
        wanted.check(f"research.{role}")


def role_warnings(symbols: Sequence[str], method: Method) -> tuple[str, ...]:
    """`check_roles` for one window. A live refit must go on when one of its symbols has been delisted."""
    try:
        check_roles(symbols, symbols, method)
    except DataError as error:
        return (Notice.of(str(error), "leaders or targets missing"),)
    return ()
