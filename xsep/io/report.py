"""report.html: one offline page on which to hear and see a written separation."""

from base64 import b64encode
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from html import escape
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import soundfile
import soxr
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from xsep import plot
from xsep.io.results import manifest
from xsep.io.results.destination import EXTRAS
from xsep.labels import Labels, Timeline, axis, source_axis
from xsep.plot.canvas import source_colours
from xsep.transforms import stft

_LONGEST = 60  # seconds in one player
_BUDGET = 360  # seconds in all players together, which keeps the page to a few megabytes
_MP3_RATES = (16000, 22050, 24000, 32000, 44100, 48000)
_PEAK = 0.8  # leaves room for the overshoot of lossy coding
_SCRIPT = """
let last;
document.addEventListener("play", ({target}) => {
  if (last && last !== target) {
    last.pause();
    if (!last.ended) target.currentTime = last.currentTime;
  }
  last = target;
}, true);
"""


@dataclass(frozen=True)
class _Excerpt:
    """A stretch of the written files: the sources in order, and then the residual."""

    samples: np.ndarray  # (file, channel, time)
    grid: Timeline

    @classmethod
    def read(cls, folder: Path, described: Mapping[str, Any]) -> "_Excerpt":
        names = [each["file"] for each in (*described["sources"], described["residual"])]
        rate, total = described["sample_rate"], described["samples"]
        length = min(total, rate * min(_LONGEST, _BUDGET // (len(names) + 1)))
        start = rate * _busiest(described["sources"], length // rate, (total - length) // rate)
        parts = []
        for name in names:
            # Opened here, as libsndfile cannot take every path that the system can.
            with (folder / name).open("rb") as file:
                parts.append(soundfile.read(file, length, start, None, "float32", True)[0].T)
        samples = np.stack(parts)
        peak = max(np.abs(samples).max(), np.abs(samples.sum(axis=0)).max())
        samples = samples / (peak or 1) * _PEAK
        if rate not in _MP3_RATES:
            target = next((each for each in _MP3_RATES if each > rate), _MP3_RATES[-1])
            spare = ((0, 0), (0, rate // target))  # so that a single sample does not become none
            samples = np.stack([soxr.resample(np.pad(s, spare).T, rate, target).T for s in samples])
            return cls(samples, Timeline("time", target, samples.shape[-1], origin=start / rate))
        return cls(samples, Timeline("time", rate, length, origin=start / rate))

    def powers(self) -> xr.DataArray:
        """Each file's power (source, frequency, frame), over all its channels."""
        channels = axis("mic", range(self.samples.shape[1]), "channel")
        labels = Labels("audio", axes=(source_axis(len(self.samples)), channels))
        spectra = stft(labels.attach(self.samples, self.grid), duration=0.04, overlap=2)
        return (abs(spectra) ** 2).sum("mic", skipna=False)


def write_report(folder: Path, result: xr.Dataset, name: str) -> None:
    """Write report.html for the recording `name`, whose audio and sources.json are in `folder`.

    Sound and pictures come from those files, so nothing of a lazy `result` is computed. A long
    recording is represented by the stretch in which its sources are most active.
    """
    described = manifest.read(folder)
    excerpt = _Excerpt.read(folder, described)
    powers = excerpt.powers()
    whole = powers.sum("source", skipna=False)
    masks = powers / whole.where(whole > 0, 1)
    sources, count = described["sources"], len(described["sources"])
    energies = powers.sum(["frequency", "frame"], skipna=False, dtype=float).values
    shares = energies / (energies.sum() or 1)

    section = partial(_section, excerpt.grid.sample_rate)
    spectrogram = _picture("Spectrogram of the mixture", partial(plot.cochleagram, whole))
    about = "the reference channel, which is the sum of all below"
    sections = [section("Mixture", about, "#222", excerpt.samples.sum(axis=0), spectrogram)]
    for index, (source, colour) in enumerate(
        zip(sources, source_colours(powers.source[:count]), strict=True)
    ):
        title, about = f"Source {index + 1}", _about(source, shares[index])
        picture = _picture(f"Mask of {title}", partial(plot.masks, masks[index], level=whole))
        sections.append(section(title, about, to_hex(colour), excerpt.samples[index], picture))
    about = _about(described["residual"], shares[-1])
    sections.append(section("Residual", about, "#999", excerpt.samples[-1], ""))

    located = any(source["azimuth"] is not None for source in sources)
    every_mask = partial(plot.masks, masks[:count], level=whole)
    overview = _maps(sources) if located else []
    overview.insert(
        len(overview) and 1, _picture("All masks", every_mask, (6.3 if located else 9.4, 3))
    )
    page = Template(files("xsep.io").joinpath("report.html").read_text("utf-8")).substitute(
        name=escape(name),
        summary=escape(_summary(described, result)),
        excerpt=_extent(excerpt, described),
        overview="".join(overview),
        directions=("The map is seen from above. " if located else "No directions are known. ")
        + "Each cell has the colour of the source that holds it, and fades to white where it is "
        "quiet or is left in the residual.",
        sections="\n".join(sections),
        script=_SCRIPT,
        script_hash="sha256-" + b64encode(sha256(_SCRIPT.encode()).digest()).decode(),
    )
    # A file name may hold bytes that are not text in any encoding.
    (folder / EXTRAS["report"]).write_bytes(page.encode("utf-8", "replace"))


def _busiest(sources: list[dict[str, Any]], length: int, latest: int) -> int:
    """The second, up to `latest`, that starts the stretch which best covers every source."""
    starts = np.arange(latest + 1)
    score = np.zeros(len(starts))
    for spans in (np.array(source["active"]) for source in sources if source.get("active")):
        after = np.cumsum(spans[:, 1] - spans[:, 0])
        heard = np.stack([np.r_[0, after[:-1]], after], axis=1)
        until = partial(np.interp, xp=spans.ravel(), fp=heard.ravel())
        # The root prefers a little of each source to much of one.
        score += np.sqrt((until(starts + length) - until(starts)).clip(min=0))
    return int(score.round(3).argmax())


def _summary(described: Mapping[str, Any], result: xr.Dataset) -> str:
    count, rate = len(described["sources"]), described["sample_rate"]
    facts = [f"{count or 'No'} source{'s' * (count != 1)}"]
    if described.get("method"):
        facts.append(f"method {described['method']}{', refined' * bool(described.get('refined'))}")
    if "recording" in result and "layout" in result.coords:
        channels = result.recording.sizes["mic"]
        facts.append(f"{result.layout.values}, {channels} channel{'s' * (channels != 1)}")
    return " · ".join([*facts, f"{rate / 1000:g} kHz", _clock(described["samples"] / rate)])


def _extent(excerpt: _Excerpt, described: Mapping[str, Any]) -> str:
    start, length = excerpt.grid.origin, excerpt.grid.duration
    if described["samples"] / described["sample_rate"] - length < 0.001:
        return "This page holds the whole recording."
    return (
        f"<strong>This page holds an excerpt, from {_clock(start)} to {_clock(start + length)}"
        "</strong>, where the sources are most active. The WAV files hold everything."
    )


def _clock(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    hours = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else minutes
    return f"{hours}:{tenths / 10:04.1f}".removesuffix(".0")


def _about(entry: Mapping[str, Any], share: float) -> str:
    forms = {
        "azimuth": "azimuth {:.0f}°",
        "elevation": "elevation {:.0f}°",
        "level_difference": "level difference {:.1f} dB",
        "model": "model {}",
    }
    facts = [form.format(entry[key]) for key, form in forms.items() if entry.get(key) is not None]
    return " · ".join([entry["file"], *facts, f"{share:.0%} of the power"])


def _maps(sources: list[dict[str, Any]]) -> list[str]:
    """A map of the sources, and their paths if they were followed."""
    numbers = {"source": source_axis(len(sources))}
    azimuth = xr.DataArray(np.array([each["azimuth"] for each in sources], float), numbers)
    maps = [_picture("Map of directions", partial(plot.source_map, azimuth), (3.1, 3), "polar")]
    if len(times := sources[0].get("azimuth_track", {}).get("time", [])) > 1:
        paths = np.array([each["azimuth_track"]["azimuth"] for each in sources], float)
        track = xr.DataArray(paths, {**numbers, "block": times})
        maps.append(
            _picture("Directions over the whole recording", partial(plot.directions, track))
        )
    return maps


def _section(
    rate: int, title: str, about: str, colour: str, samples: np.ndarray, picture: str
) -> str:
    encoded = BytesIO()
    soundfile.write(encoded, samples.T, rate, format="MP3")
    return (
        f'<section style="border-color: {colour}"><header>'
        f"<div><h3>{title}</h3><p>{escape(about)}</p></div>"
        f'<audio controls aria-label="{title}" src="{_url("audio/mpeg", encoded)}"></audio>'
        f"</header>{picture}</section>"
    )


def _picture(
    description: str,
    draw: Callable[..., object],
    size: tuple[float, float] = (9.4, 2),
    projection: str | None = None,
) -> str:
    figure, encoded = Figure(size), BytesIO()
    # Fixed margins, in inches, line up the pictures' time axes down the page.
    left, right, bottom, top = (
        (0.5,) * 4 if projection else (0.7, 0.9 * (size[0] > 9) + 0.1, 0.5, 0.1)
    )
    figure.subplots_adjust(left / size[0], bottom / size[1], 1 - right / size[0], 1 - top / size[1])
    draw(ax=figure.add_subplot(projection=projection))
    figure.savefig(encoded, format="jpeg", dpi=140, pil_kwargs={"quality": 85})
    return (
        f'<img alt="{description}" width="{size[0] * 100:.0f}" src="{_url("image/jpeg", encoded)}">'
    )


def _url(kind: str, content: BytesIO) -> str:
    return f"data:{kind};base64,{b64encode(content.getvalue()).decode()}"
