"""Install xsep and its locked dependencies into .venv, or XSEP_VENV, and run the tests there.

It needs only Python. Any arguments go to pytest.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    folder = Path(os.environ.get("XSEP_VENV", root / ".venv"))
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    for words in (
        ["pip", "install", "--quiet", "uv"],
        [
            "uv",
            "pip",
            "install",
            "--quiet",
            "--python",
            python,
            "-r",
            "requirements.lock",
            "-e",
            ".",
        ],
        ["pytest", "-q", "-n", "auto", *sys.argv[1:]],
    ):
        if code := subprocess.call([python, "-m", *words], cwd=root):
            sys.exit(code)
