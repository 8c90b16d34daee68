"""The harmonic method against its peers: denoising, pitch tracking, two sources, and speed."""

import sys
from functools import partial
from itertools import product

import numpy as np
import scipy.signal

import xsep
from pipelines import corpus
from tests.benchmarks import measure
from xsep import scenes
from xsep.methods import harmonic
from xsep.metrics import improvement
from xsep.pitch.floor import base_hop
from xsep.pitch.track import track_f0
from xsep.scenes.signals import unit_power

RATE = 16000
HELD_OUT = ("male_3436", "female_axb")
INSTRUMENTS = ("trumpet", "guitar", "piano")


def extract(mixture, rate=RATE, **options):
    return harmonic.pipeline(**options).run(xsep.from_numpy(mixture, rate)).sources.values


def decision_directed(mixture, noise, window, smoothing):
    """The a priori SNR of Ephraim and Malah (1984) in a Wiener gain, told the noise's spectrum."""
    transform = scipy.signal.ShortTimeFFT.from_window("hann", RATE, window, window * 3 // 4)
    spectrum = transform.stft(mixture)
    snr = abs(spectrum) ** 2 / np.mean(abs(transform.stft(noise)) ** 2, axis=1, keepdims=True)
    previous = np.zeros(len(snr))
    for frame, now in enumerate(snr.T):
        prior = np.maximum(smoothing * previous + (1 - smoothing) * np.maximum(now - 1, 0), 0.003)
        gain = prior / (1 + prior)
        spectrum[:, frame] *= gain
        previous = gain**2 * now
    return transform.istft(spectrum, k1=len(mixture))


def ideal_wiener(sound, noise):
    transform = scipy.signal.ShortTimeFFT.from_window("hann", RATE, 1024, 768)
    wanted, other = transform.stft(sound), transform.stft(noise)
    gain = abs(wanted) ** 2 / (abs(wanted) ** 2 + abs(other) ** 2 + 1e-20)
    return transform.istft(gain * (wanted + other), k1=len(sound))


def full_pink(length, seed):
    """Pink noise down to the lowest frequency of the clip: over half of it lies below 50 Hz."""
    white = np.fft.rfft(np.random.default_rng(seed).normal(size=length))
    return unit_power(
        np.fft.irfft(np.append(0, white[1:] / np.arange(1, len(white)) ** 0.5), length)
    )


def denoising(data):
    from noisereduce import reduce_noise

    def row(name, make_noise, seed):
        print(name, file=sys.stderr)
        sound = corpus.clip(name, RATE, None, data)
        noise = make_noise(len(sound), seed)
        mixture = sound + noise

        def gain(estimate):
            return improvement(estimate, sound, mixture)[0]

        settings = product((512, 1024, 2048), (0.98, 0.95))
        wiener = [gain(decision_directed(mixture, noise, *each)) for each in settings]
        gated = max(gain(reduce_noise(mixture, RATE, stationary=kind)) for kind in (True, False))
        ours = [gain(extract(mixture, refine=refine)) for refine in (True, False)]
        return [*ours, gated, wiener[0], max(wiener), gain(ideal_wiener(sound, noise))]

    def pink(length, seed):
        return scenes.pink_noise(length / RATE, RATE, seed=seed)

    def kitchen(length, seed):
        return corpus.clip("dishes", RATE, length / RATE, data, start=seed % 20)

    names = [*corpus.SPEECH, *INSTRUMENTS]
    scores = {name: row(name, pink, 100 + seed) for seed, name in enumerate(names)}
    rows = [[name, "pink from 50 Hz", *values] for name, values in scores.items()]
    for kind, group in (("speech", corpus.SPEECH), ("instruments", INSTRUMENTS)):
        rows.append([f"**mean of {kind}**", "", *np.mean([scores[n] for n in group], axis=0)])
    for label, noise in (("pink from 0 Hz", full_pink), ("kitchen", kitchen)):
        rows += [[name, label, *row(name, noise, 200)] for name in (*HELD_OUT, "trumpet")]
    peers = ["noisereduce", "Wiener, usual", "Wiener, best of 6", "ideal mask"]
    print("SI-SDR improvement in dB, at 0 dB SNR.\n")
    print(corpus.table(["sound", "noise", "default", "paper's form", *peers], rows))


def pairs(data):
    rows = []
    for names in (HELD_OUT, ("male_5703", "female_axb"), ("male_3436", "trumpet")):
        sounds = [corpus.clip(name, RATE, 5, data) for name in names]
        mixture = sum(sounds)
        found = [extract(mixture, sources=2, refine=refine) for refine in (True, False)]
        rows.append([" + ".join(names), *(improvement(f, sounds, mixture).mean() for f in found)])
    print(corpus.table(["mean SI-SDR improvement in dB", "default", "paper's form"], rows))


def pyin(samples, highest):
    import librosa

    options = {"fmin": 55, "fmax": highest, "frame_length": 1024, "hop_length": base_hop(RATE)}
    return np.nan_to_num(librosa.pyin(samples, sr=RATE, **options)[0])


def pitch(data):
    """The truth is pYIN's own track of the clean sound, which favours pYIN."""
    rows = []
    for name, highest in (("male_3436", 500), ("female_axb", 500), ("trumpet", 1000)):
        print(name, file=sys.stderr)
        sound = corpus.clip(name, RATE, 4, data)
        truth = pyin(sound, highest)
        for snr in (10, 0, -5):
            mixture = sound + scenes.pink_noise(4, RATE, seed=300) * 10 ** (-snr / 20)
            ours = track_f0(xsep.from_numpy(mixture, RATE), highest=highest).values[0]
            tracks = np.array([ours[: len(truth)], pyin(mixture, highest)])
            right = abs(tracks - truth)[:, truth > 0] < 0.03 * truth[truth > 0]
            invented = tracks[:, truth == 0] > 0
            rows.append([name, snr, *100 * right.mean(axis=1), *100 * invented.mean(axis=1)])
    header = ["right %, xsep", "right %, pYIN", "false pitch %, xsep", "false pitch %, pYIN"]
    print(corpus.table(["sound", "SNR (dB)", *header], rows, digits=0))


def speed(data):
    rows = []
    for rate in (16000, 48000):
        mixture = corpus.clip("female_198", rate, 30, data) + scenes.pink_noise(30, rate)
        for label, options in (("default", {}), ("paper's form", {"refine": False})):
            taken = measure.seconds(partial(extract, mixture, rate, **options), runs=1)
            rows.append([f"{label}, {rate // 1000} kHz", 30 / taken])
    short = corpus.clip("female_198", RATE, 10, data) + scenes.pink_noise(10, RATE)
    recording = xsep.from_numpy(short, RATE)
    rows.append(["`track_f0`", 10 / measure.seconds(partial(track_f0, recording, highest=1000))])
    rows.append(["librosa's pYIN", 10 / measure.seconds(partial(pyin, short, 1000), runs=1)])
    print(corpus.table(["", "times faster than real time"], rows))
    print(measure.machine())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (denoising, pairs, pitch, speed)}
    parser = corpus.parser(__doc__, "harmonic")
    parser.add_argument("part", nargs="?", choices=parts, help="one table; else all of them")
    arguments = parser.parse_args()
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments.data)
