import pytest

from mioflow_sc.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder; return its status and what it wrote to stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*arguments, "--quiet"])
        return stop.value.code, capsys.readouterr().err

    return run
