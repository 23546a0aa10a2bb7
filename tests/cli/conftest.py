import pytest

from gpuwave._cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in a new folder. It says nothing on standard error, or one line if it fails."""
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        assert main([str(word) for word in words]) == status
        out, err = capsys.readouterr()
        assert "\x1b" not in out + err and (len(err.splitlines()) == 1 if status else not err)
        return err if status else out

    return call
