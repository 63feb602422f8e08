import pytest

from gee_jax._cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `gee-jax LINE` in an empty folder, and returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run
