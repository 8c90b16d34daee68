"""What real devices do to an array's samples (mic, time), and the command's score on a file."""

import io
import json
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile
import soxr

from xsep import cli
from xsep.metrics import si_sdr


def delayed(samples, seconds, rate):
    turn = np.exp(-2j * np.pi * np.outer(seconds, np.fft.rfftfreq(samples.shape[1], 1 / rate)))
    return np.fft.irfft(np.fft.rfft(samples) * turn, samples.shape[1])


def bias(samples, rate, random):
    """Twenty times the sound's level, and half as much again that settles in a second or so."""
    settling = 1 + 0.5 * np.exp(-np.arange(samples.shape[1]) / rate)
    return samples + 20 * samples.std() * random.uniform(0.7, 1.3, (len(samples), 1)) * settling


def rumble(samples, rate, random):
    """Below 30 Hz, and 10 dB above the sound."""
    low = scipy.signal.butter(6, 30, fs=rate, output="sos")
    noise = scipy.signal.sosfilt(
        low, random.normal(size=samples.shape) + random.normal(size=samples.shape[1])
    )
    return samples + noise * 10**0.5 * samples.std() / noise.std()


def inverted(samples, rate, random):
    """One channel of four, or two of six."""
    chosen = random.permutation(len(samples))[: len(samples) // 3]
    return samples * np.where(np.isin(np.arange(len(samples)), chosen), -1, 1)[:, None]


def gains(samples, rate, random):
    """From −5 to +5 dB."""
    return samples * 10 ** (random.permutation(np.linspace(-5, 5, len(samples)))[:, None] / 20)


def skew(samples, rate, random):
    """Up to 25 µs either way from the first channel."""
    return delayed(samples, [0, *random.uniform(-25e-6, 25e-6, len(samples) - 1)], rate)


def together(samples, rate, random):
    for fault in skew, gains, inverted, rumble, bias:
        samples = fault(samples, rate, random)
    return samples


FAULTS = (bias, rumble, inverted, gains, skew, together)


def empty(samples, rate, random):
    """One channel, but not the first."""
    return samples * (np.arange(len(samples)) != random.integers(1, len(samples)))[:, None]


def copied(samples, rate, random):
    """One channel holds the first again."""
    lost = random.integers(1, len(samples))
    return samples[[0 if mic == lost else mic for mic in range(len(samples))]]


def timecode(seconds, rate, fps):
    """LTC, with random bits ahead of each frame's sync word."""
    frames = np.random.default_rng(0).random((int(seconds * fps) + 1, 64)) < 0.3
    bits = np.hstack([frames, np.tile([0, 0, *[1] * 12, 0, 1], (len(frames), 1))]).ravel()
    halves = np.cumsum(np.column_stack([np.ones_like(bits), bits])) % 2 - 0.5
    return halves[(np.arange(seconds * rate) * 160 * fps / rate).astype(int)] / 2


def best_scores(found, truth):
    """For each true source, the SI-SDR of the output that suits it best."""
    return si_sdr(np.asarray(found)[:, None], truth).max(axis=0, initial=-99)


def command(arguments, truth, folder, since=0.0):
    """Its exit code, what it said, the `sources` of each manifest, and the SI-SDR of `truth`."""
    said = io.StringIO()
    with tempfile.TemporaryDirectory() as scratch, chdir(folder):
        out = Path(scratch, "out")
        with redirect_stdout(io.StringIO()), redirect_stderr(said):
            code = cli.main(["separate", *arguments.split(), "-o", str(out)])
        found = [json.loads(p.read_text("utf-8"))["sources"] for p in out.rglob("sources.json")]
        scores = []
        if truth and not code:
            true, rate = soundfile.read(f"refs/{truth}.wav", always_2d=True)
            read = [soundfile.read(out / each["file"], always_2d=True) for each in found[0]]
            heard = [soxr.resample(samples[:, 0], own, rate) for samples, own in read]
            first = round(since * rate)
            scores = best_scores([each[first:] for each in heard], true.T[:, first:])
    return code, said.getvalue(), found, scores
