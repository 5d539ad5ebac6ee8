import pytest


@pytest.fixture
def no_running(monkeypatch):
    """Fail the test if anything gets as far as being compiled or run."""
    monkeypatch.setattr("jaxepi.runs.runner.Runner.run", lambda *_: pytest.fail("a batch was run"))
