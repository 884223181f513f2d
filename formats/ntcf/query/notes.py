"""What someone who asks a question should know besides its answer."""

from collections.abc import Iterator

from formats.ntcf.filtering.conditions import (
    ByValue,
    Has,
    Test,
    Unreadable,
    all_of,
    any_of,
    changed,
    tests_of,
)
from formats.ntcf.filtering.readings import Domain
from formats.ntcf.query.selection import Selection
from formats.ntcf.schema import legible


def notes_on(selection: Selection) -> list[str]:
    remarks = (remark for filter in selection.filters for remark in filter.remarks)
    return [*selection.store.remarks, *remarks, *_passed_over(selection)]


def _passed_over(selection: Selection) -> Iterator[str]:
    """Count the rows that might have matched, had a test by value been able to read them."""
    store, condition = selection.store, selection.condition
    lenient = changed(condition, lambda test: any_of([test, *_doubts(test)]))
    for doubt in dict.fromkeys(doubt for test in tests_of(condition) for doubt in _doubts(test)):
        count = selection.instead(all_of([doubt, lenient])).count()
        if count and (count := count - selection.narrowed(doubt).count()):
            yield _worded(count, legible(store.schema.columns[doubt.column].name), doubt)


def _doubts(test: Test) -> list[Unreadable]:
    """The values that a test fails only because it cannot read them."""
    if isinstance(test, ByValue):
        return [Unreadable(test.column, test.domain)]
    if isinstance(test, Has) and not test.negated:
        by_value = (one for one in tests_of(test.wanted) if isinstance(one, ByValue))
        return [Unreadable(test.column, one.domain, in_lists=True) for one in by_value]
    return []


def _worded(count: int, column: str, doubt: Unreadable) -> str:
    values, are, hold = ("value", "is", "holds") if count == 1 else ("values", "are", "hold")
    what = f"{hold} an item that is" if doubt.in_lists else are
    hint = "; 'has' looks inside lists" if doubt.domain is Domain.ADDRESSES and not doubt.in_lists else ""
    return f"passed over {count:,} {values} of {column} that {what} not {doubt.domain.value}{hint}"
