"""Draw the pictures of the gallery, by running its examples, and the README's overview.

Usage: `python docs/pictures.py`. The rooms need pyroomacoustics.
"""

import re
from io import BytesIO
from pathlib import Path

from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

import xsep
from xsep import plot, scenes
from xsep.transforms import stft

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*!\[[^\]]*\]\((\S+?)\))?", re.DOTALL)


def save(figure: Figure, path: Path, dpi: int) -> None:
    """With a palette, which makes the file a third of the size."""
    drawn = BytesIO()
    figure.savefig(drawn, format="png", dpi=dpi)
    picture = Image.open(drawn).convert("RGB").quantize(255, Image.Quantize.FASTOCTREE)
    picture.save(path, optimize=True)


def gallery() -> None:
    """Each example that is followed by a picture draws that picture."""
    names: dict[str, object] = {}
    for code, picture in EXAMPLE.findall((DOCS / "gallery.md").read_text("utf-8")):
        exec(code, names)
        if picture:
            save(pyplot.gcf(), DOCS / picture, dpi=80)
        pyplot.close("all")


def overview() -> None:
    rate, seconds = 16000, 4
    sounds = [
        scenes.voice(seconds, rate, pitch=125, seed=4),
        scenes.melody(seconds, rate, pitch=392, seed=2),
        scenes.voice(seconds, rate, pitch=230, seed=7),
    ]
    recording = scenes.render(sounds, rate, "ambix", [40, -65, 150], rt60=0.2, distance=1).recording
    result = xsep.separate(recording)
    power = abs(stft(result.sources, duration=0.05)) ** 2

    figure = Figure((11, 4.4), layout="constrained")
    panels = figure.subplot_mosaic(
        [["mixture", "map", "sources"], ["parts", "map", "sources"]],
        width_ratios=(5, 2.4, 3.2),
        per_subplot_kw={"map": {"projection": "polar"}},
    )
    plot.spectrogram(recording[0], ax=panels["mixture"]).set(title="One recording", xlabel="")
    plot.masks(power / power.sum("source"), level=power, ax=panels["parts"])
    panels["parts"].set_title("Its parts")
    panels["parts"].get_legend().remove()
    plot.source_map(result.azimuth, ax=panels["map"]).set_title("Where they are", pad=16)
    plot.waveforms(result.sources, ax=panels["sources"]).set_title("A signal for each")
    save(figure, DOCS / "pictures" / "overview.png", dpi=110)


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    gallery()
    overview()
