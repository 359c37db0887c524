"""Which function gave the values that a warm start takes over."""

from typing import Any, NamedTuple

from .._cache.constants import constants_of
from .._cache.identity import code_key
from .._core.warn import warn
from .._sampling.cache import CachedFunction
from .messages import list_some


class Provenance(NamedTuple):
    code: str | None  # None if any function may go on
    constants: dict[str, str]

    @classmethod
    def of(cls, f: Any) -> "Provenance":
        return cls(code_key(uncached(f)), _constants(f))

    def kept_by(self, f: Any) -> "Provenance":
        """Leave out what f has since changed by itself, such as a count of its calls."""
        return self._replace(constants=dict(self.constants.items() & _constants(f).items()))

    def has_other_code(self, now: "Provenance") -> bool:
        return self.code not in (None, now.code)

    def point_out_changes(self, now: "Provenance") -> None:
        names = [
            name for name, old in self.constants.items() if now.constants.get(name, old) != old
        ]
        if self.has_other_code(now):
            change = "of a function with another name or code"
        elif names:
            change = f"from before a change of {list_some(sorted(names))}"
        else:
            return
        warn(
            f"warm_start=True reuses values {change}. If f gives other values now, fit with "
            "warm_start=False."
        )


def _constants(f: Any) -> dict[str, str]:
    version = {"the cache's version": str(f.version)} if isinstance(f, CachedFunction) else {}
    return constants_of(uncached(f)) | version


def uncached(f: Any) -> Any:
    return f.f if isinstance(f, CachedFunction) else f
