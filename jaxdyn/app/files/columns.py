"""Which column of a pulse file is which: by their names, or else by their order."""

from collections.abc import Callable

import numpy as np

from jaxdyn.app.files.layout import Header, counts_up
from jaxdyn.app.files.names import END, START, TIME, Names, is_amplitude, without_unit
from jaxdyn.app.files.tables import Table
from jaxdyn.app.files.times import SAME_TIME, Times, readings

# For each column: a control, a kind of time, or None to pass over it.
Roles = list[str | None]
Notify = Callable[[str], None]


def _by_order(table: Table, names: Names, duration: float | None, times: Times | None) -> Roles:
    """The controls come last, after any index and any times."""
    values, controls = table.values, list(names.controls)
    extra, first = values.shape[1] - len(controls), values[:, 0]
    indexed = len(values) > 1 and counts_up(first)
    leading: dict[int, Roles] = {0: [], 1: [TIME], 2: [START, END]}
    if indexed and extra == 1 and times is None and duration is not None:
        if "grid" in readings(first, duration):
            raise ValueError(
                "has a first column that may be an index or a grid of times. Choose with "
                'times="none" or times="grid" in Python, or with drive.times in a config.'
            )
        leading[1] = [None]
    elif indexed and times == "none":
        leading[1] = [None]
    if indexed and extra == 2 and np.abs(values[:-1, 1] - first[1:]).max() > SAME_TIME * len(first):
        leading[2] = [None, TIME] if readings(values[:, 1], duration) or times else leading[2]
    if indexed:
        leading[3] = [None, START, END]
    if extra not in leading:
        raise ValueError(
            f"line {table.lines[0]} has {values.shape[1]} column(s). Give {len(controls)} for "
            f"{', '.join(controls)}, after one of times, or after t_start and t_end, if any."
        )
    return [*leading[extra], *controls]


def _looks_like_time(column: np.ndarray, duration: float | None) -> bool:
    steps = np.diff(column)
    if len(column) < 2 or column[0] < 0 or steps.min() <= 0:
        return False
    regular = len(column) > 2 and np.ptp(steps) <= 1e-3 * steps.mean()
    return bool(regular or (len(column) > 3 and column[0] == 0) or readings(column, duration or -1))


def _by_name(table: Table, header: Header, names: Names) -> tuple[Roles, list[str]]:
    """The roles, and the names that have none and belong to no index."""
    assert header.cells is not None
    roles, unknown = list(map(names.role, header.cells)), []
    for cell, role, column in zip(header.cells, roles, table.values.T, strict=True):
        if role is not None and roles.count(role) > 1:
            raise ValueError(f'line {header.line}: the column "{cell}" appears twice. Keep one.')
        whole = role is None and np.all(column % 1 == 0) and np.all(np.diff(column) > 0)
        complete = set(names.controls) <= set(roles)
        index = (counts_up(column) and complete) or (
            whole and cell.casefold() in ("", "#", "index")
        )
        unknown += [cell] * (role is None and not index)
    return roles, unknown


def _with_unknown_names(
    header: Header, named: Roles, unknown: list[str], names: Names, by_order: Callable[[], Roles]
) -> Roles:
    """The roles by order, if the header is a comment or vague and says nothing against that."""
    controls = names.controls
    timed = [role for role in named if role is not None and role not in controls]
    amplitudes = len(unknown) + sum(role in controls for role in named)
    if timed and amplitudes < len(controls):
        raise ValueError(
            f"line {header.line} names {amplitudes} amplitude(s) beside the times, but there are "
            f"{len(controls)} controls: {', '.join(controls)}. Give a column for each."
        )
    vague = timed and len(controls) == amplitudes == 1 and is_amplitude(unknown[0])
    if vague:
        assert header.cells is not None
        return [
            controls[0] if x in unknown else r for x, r in zip(header.cells, named, strict=True)
        ]
    if header.commented:
        ordered = by_order()
        pairs = [(a, b) for a, b in zip(named, ordered, strict=True) if a is not None]
        if all(a == b or (a not in controls and b not in controls) for a, b in pairs):
            return [
                a if a and END not in ordered else b for a, b in zip(named, ordered, strict=True)
            ]
    raise names.unknown(header.line, unknown[0])


def roles_of(
    table: Table, names: Names, duration: float | None, times: Times | None, notify: Notify
) -> Roles:
    """What each column is. Whatever had to be assumed is said through `notify`."""
    header, order = table.header, ", ".join(names.controls)

    def by_order() -> Roles:
        roles = _by_order(table, names, duration, times)
        first = table.values[:, 0]
        if (
            roles[0] in names.controls[:-1]
            and times != "none"
            and _looks_like_time(first, duration)
        ):
            notify(
                f"has a first column that looks like time, but it is read as {roles[0]}, since the "
                f'controls are {order}. If that is right, add a header or set times to "none".'
            )
        return roles

    if header is None:
        return by_order()
    if header.cells is None:
        unknown = [word for word in header.words if not names.role(word)]
        if not header.commented or not unknown:
            raise ValueError(
                f"line {header.line}: the header has {len(header.words)} name(s), but line "
                f"{table.lines[0]} has {table.values.shape[1]} number(s). Make them agree."
            )
        notify(f"line {header.line} does not name each column; they are read in order as {order}.")
        return by_order()
    roles, unknown = _by_name(table, header, names)
    if unknown:
        roles = _with_unknown_names(header, roles, unknown, names, by_order)
        notify(
            f'line {header.line}: "{unknown[0]}" is no control\'s name, so the amplitudes are read '
            f"in order as {order}."
        )
    if missing := [name for name in names.controls if name not in roles]:
        raise ValueError(f'line {header.line}: no column "{missing[0]}" holds numbers. Add it.')
    units = [without_unit(x)[1] for x in header.cells if not names.exact_role(x)] + [*table.units]
    if listed := ", ".join(dict.fromkeys(x for x in units if x.strip("-"))):
        notify(f"names units ({listed}), which are not converted: ħ = 1, with no factor of 2π.")
    return roles
