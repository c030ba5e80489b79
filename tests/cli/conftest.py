import pytest

from jaxmlmc_models.cli import main


@pytest.fixture
def jaxmlmc(capsys, monkeypatch):
    """Run the command in this process, for its exit status, standard output and standard error."""
    monkeypatch.setenv("JAXMLMC_CACHE", "")

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
