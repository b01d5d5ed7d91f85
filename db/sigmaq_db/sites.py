"""Where a subjob's tasks may run and what they hold, and where they ran."""

from typing import Any, Literal

from sqlalchemy import ColumnElement, Label, Text, and_, func, or_, type_coerce

from sigmaq.model.shapes import Shape
from sigmaq.model.subjob import Sites
from sigmaq_db.models import Attempt, Subjob

AnyOf = list[str] | Literal["all"] | None

RAN_AT: Label[Any] = func.coalesce(Subjob.cluster, Attempt.cluster).label("cluster")

_DELIMITER = (
    "\t"  # A tab stands on both sides of each listed name. No cluster's name can contain one.
)


def stored_any_of(any_of: AnyOf) -> str | None:
    """Encode `any_of` for its column: "all", None, or the names with a tab around each."""
    if isinstance(any_of, list):
        return _DELIMITER.join(["", *dict.fromkeys(any_of), ""])
    return any_of


def any_of(subjob: Any) -> AnyOf:
    """Return a subjob row's `any_of` as it was submitted."""
    stored = subjob.any_of
    return stored if stored in (None, "all") else stored.strip(_DELIMITER).split(_DELIMITER)  # type: ignore[no-any-return]


def sites_of(subjob: Any) -> Sites:
    if subjob.cluster is not None:
        return (subjob.cluster,)
    return None if subjob.any_of == "all" else tuple(any_of(subjob) or ())


def pinned_to(sites: Sites) -> str | None:
    """The only cluster at which the tasks may run, unless they are movable."""
    return sites[0] if sites and len(sites) == 1 else None


def allowed_at(cluster: Any) -> ColumnElement[bool]:
    """Return the SQL condition that a subjob's tasks may run at the cluster."""
    entry = _DELIMITER + type_coerce(cluster, Text) + _DELIMITER
    listed = func.replace(Subjob.any_of, entry, "") != Subjob.any_of  # LIKE would ignore case
    movable = and_(Subjob.cluster.is_(None), or_(Subjob.any_of == "all", listed))
    return or_(Subjob.cluster == cluster, movable)


def shape_of(subjob: Any) -> Shape:
    return Shape(subjob.cpus, subjob.memory, subjob.gpus)


def other_machines(stored: str | None) -> tuple[int, ...]:
    return tuple(map(int, stored.split(","))) if stored else ()


def with_machines(attempt: dict[str, Any]) -> dict[str, Any]:
    """Replace the row's `other_machines` with `machines`, which lists all that the attempt held."""
    attempt["machines"] = [attempt["machine"], *other_machines(attempt.pop("other_machines"))]
    return attempt
