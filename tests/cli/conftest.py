import pytest

from probjax.cli import commands, main


@pytest.fixture
def probjax(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, whose compiler settings other tests share."""
    monkeypatch.setattr(commands, "use_cache", lambda wanted: None)
    monkeypatch.setattr(commands, "tune_process", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run
