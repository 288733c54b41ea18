"""The simulated study of the tests of input."""

from tests.design.conftest import assert_same, data  # noqa: F401
