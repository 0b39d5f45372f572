"""The comparison lets additions through, and nothing else."""

import pytest

from tests.release.recorded import Near, NoMore, breaks, keys


@pytest.mark.parametrize(
    ("then", "kept", "broken"),
    [
        ({"a": {"b": 1}}, {"a": {"b": 1, "c": 2}}, {"a": {"c": 1}}),
        (["a", "b"], {"a", "b", "c"}, {"a", "c"}),
        (["a", "b"], NoMore("a"), NoMore("abc")),
        ([1, 2], (1, 2), [1, 2, 3]),
        ({"a": [100.0]}, Near({"a": [100.9]}, rtol=0.01), Near({"a": [101.1]}, rtol=0.01)),
        (0.5, Near(0.51, atol=0.02), Near(float("nan"), atol=0.02)),
        (False, False, 0),
        ([".a", ".a[].b"], keys({"a": [{"b": 1, "c": 1}]}), keys({"a": [{"c": 1}]})),
    ],
)
def test_what_counts_as_a_break(then, kept, broken):
    assert list(breaks(then, kept)) == []
    assert len(list(breaks(then, broken))) == 1
