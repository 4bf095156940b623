"""`Caller`: the user or guest that a request comes from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

GUEST = "guest"
MAX_ID_LENGTH = 512


@dataclass(frozen=True)
class Caller:
    """Someone the gate has admitted.

    Limits, budgets and usage are kept by `id`, so give each kind of caller its own prefix, as in
    `partner:7`. `tier` picks the limits and the budget. `claims` are those of the caller's JWT.
    """

    id: str
    tier: str = "user"
    claims: Mapping[str, object] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not 0 < len(self.id) <= MAX_ID_LENGTH:
            raise ValueError(f"A caller's id must be text of 1 to {MAX_ID_LENGTH} characters.")
        if not isinstance(self.tier, str) or not self.tier:
            raise ValueError("A caller's tier must be text.")
        self.id.encode()  # raises on half a surrogate pair, which no store could hold

    @property
    def is_guest(self) -> bool:
        return self.tier == GUEST
