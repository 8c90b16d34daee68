from dataclasses import dataclass

import numpy as np
import pytest
import soundfile

from xsep import scenes
from xsep.cli import main

RATE = 8000


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    def fails_with(self, cause, code=1):
        (line,) = self.err.splitlines()
        return self.code == code and line.startswith("error: ") and cause in line


@pytest.fixture
def xsep(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder. The first argument is split at its spaces."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("XSEP_DEBUG", raising=False)

    def run(line, *words):
        code = main([*line.split(), *map(str, words)])
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def voices():
    return np.stack([scenes.voice(2, RATE), scenes.voice(2, RATE, pitch=210, seed=1)])


@pytest.fixture(scope="session")
def field(voices):
    return scenes.render(voices, RATE, "ambix", [30, -60], snr=30)


@pytest.fixture
def save(tmp_path):
    def write(name, samples, rate=RATE):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / name, np.transpose(np.asarray(samples)), rate, "FLOAT")

    return write
