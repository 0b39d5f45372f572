"""Long statistical checks share the fixtures of the tests."""

from tests.conftest import reference, shared, tailfield  # noqa: F401
