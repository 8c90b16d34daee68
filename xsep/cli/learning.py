"""xsep learn"""

from collections.abc import Sequence
from pathlib import Path

from xsep.cli import messages
from xsep.errors import XsepError
from xsep.io import progress
from xsep.io.audio import AUDIO_SUFFIXES, open_audio
from xsep.io.models import check_destination, save_model
from xsep.io.scheduling import running_on
from xsep.methods.ica_basis import learn


def run(inputs: Sequence[Path], output: Path, overwrite: bool) -> None:
    output = output.expanduser()
    check_destination(output, overwrite=overwrite)
    recordings = [open_audio(file, chunks="auto") for path in inputs for file in _examples(path)]
    with running_on(None), progress.passes("reading the examples"):
        model = learn(recordings)
    save_model(model, output, overwrite=overwrite)
    seconds = sum(each.sizes["time"] / int(each.sample_rate) for each in recordings)
    messages.say(f"Learned {output} from {seconds:.0f} s of audio.")


def _examples(path: Path) -> list[Path]:
    """Here a folder holds separate examples, not the channels of one."""
    if not path.is_dir():
        return [path]
    visible = (each for each in path.iterdir() if not each.name.startswith("."))
    files = sorted(each for each in visible if each.suffix.lower() in AUDIO_SUFFIXES)
    if not files:
        raise XsepError(f"the folder {path} holds no audio files; name one that does")
    return files
