"""The three simulations of Unoki and Akagi, with their three ablations."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

import xsep
from pipelines import corpus
from xsep import scenes
from xsep.methods import harmonic
from xsep.metrics import si_sdr
from xsep.metrics.harmonic import precision, spectrum_distortion
from xsep.scenes.signals import unit_power

RATE = 20000
SNRS = (0, 5, 10, 15, 20)
SECONDS = np.arange(round(1.6 * RATE)) / RATE
GATE = np.sin(np.pi / 2 * np.clip((0.5 - abs(SECONDS - 0.8)) / 0.01, 0, 1)) ** 2
# The paper's number of harmonics, and its gains in precision and in spectrum distortion.
PAPER = {
    "AM tone in pink noise": (10, 7.3, 17.6),
    "two AM tones": (10, 3.1, 7.2),
    "vowel in pink noise": (40, 4.8, 7.3),
}


def am_tone(f0: float, modulation: float, seed: int) -> np.ndarray:
    """Ten equal harmonics under one sinusoidal envelope."""
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (10, 1))
    tone = np.sin(2 * np.pi * f0 * np.c_[1:11] * SECONDS + phases).sum(axis=0)
    return tone * (1 + 0.5 * np.sin(2 * np.pi * modulation * SECONDS))


def vowel() -> np.ndarray:
    """An /a/ of 40 harmonics, from a five-formant filter, whose F0 wavers from 123 to 128 Hz."""
    f0 = 125.5 + 2.5 * np.sin(2 * np.pi * 1.5 * SECONDS)
    frequency = np.c_[1:41] * f0
    gain = 1 / (1 + 1j * frequency / 100)
    for centre, width in ((730, 90), (1090, 110), (2440, 170), (3400, 250), (4500, 300)):
        gain /= 1 - (frequency / centre) ** 2 + 1j * frequency * width / centre**2
    return (gain * np.exp(2j * np.pi * np.cumsum(frequency, axis=1) / RATE)).real.sum(axis=0)


def band_noise(seed: int) -> np.ndarray:
    """Pink noise from 60 Hz to 6 kHz."""
    spectrum = np.fft.rfft(scenes.pink_noise(len(SECONDS) / RATE, RATE, seed=seed))
    frequency = np.fft.rfftfreq(len(SECONDS), 1 / RATE)
    return np.fft.irfft(spectrum * ((frequency >= 60) & (frequency <= 6000)), len(SECONDS))


def simulation(name: str, snr: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A sound of one second, and its mixture, at `snr` dB while it lasts."""
    sound = vowel() if name.startswith("vowel") else am_tone(200, 10, seed)
    other = am_tone(300, 15, seed + 1) if name.startswith("two") else band_noise(seed)
    target = unit_power(sound) * GATE
    return target, target + unit_power(other) * 10 ** (-snr / 20)


def unchanged(signal: xr.DataArray) -> xr.DataArray:
    return signal


def conditions(harmonics: int) -> dict[str, xsep.Pipeline]:
    """The full method, its ablations, and the default. The tracker is told to look below 250 Hz."""
    full = harmonic.pipeline(refine=False).set("f0", highest=250)
    full = full.set("harmonicity", harmonics=harmonics).set("partials", harmonics=harmonics)
    kalman = ("kalman_amplitude", "kalman_phase", "pitch")
    return {
        "all constraints": full,
        "1: comb and Kalman": full.replace("extracted", harmonic.oscillate, *kalman),
        "2: comb": full.replace("extracted", unchanged, "combed"),
        "3: nothing": full.replace("extracted", unchanged, "signal"),
        "default": harmonic.pipeline().set("f0", highest=250),
    }


def scores(pipeline: xsep.Pipeline, target: np.ndarray, mixture: np.ndarray) -> list[float]:
    """Precision, spectrum distortion and SI-SDR."""
    estimate = pipeline.run(xsep.from_numpy(mixture, RATE)).sources.values[0]
    return [
        precision(estimate, target, RATE),
        spectrum_distortion(estimate, target, RATE),
        float(si_sdr(estimate, target)),
    ]


def plot(results: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    """The paper's figures 11, 14 and 18."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 6), layout="constrained")
    for column, (name, measured) in zip(figure.subplots(2, 3).T, results.items(), strict=True):
        for index, label in enumerate(("precision (dB)", "spectrum distortion (dB)")):
            for condition, values in measured.items():
                column[index].plot(SNRS, values[:, index], "o-", label=condition)
            column[index].set(title=name, xlabel="SNR (dB)", ylabel=label)
    figure.axes[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main() -> None:
    parser = corpus.parser(__doc__, "harmonic")
    parser.add_argument("--seed", type=int, default=100, help="for the noise and the phases")
    arguments = parser.parse_args()
    results, rows = {}, []
    for name, (harmonics, *published) in PAPER.items():
        print(name, file=sys.stderr)
        mixtures = [simulation(name, snr, arguments.seed + snr) for snr in SNRS]
        measured = results[name] = {
            condition: np.array([scores(pipeline, *pair) for pair in mixtures])
            for condition, pipeline in conditions(harmonics).items()
        }
        rows.append([name, "paper", *published, ""])
        for condition, values in measured.items():
            gains = (values - measured["3: nothing"]).mean(axis=0) * [1, -1, 1]
            rows.append(["", condition, *(gains + 0.0)])
    header = ["simulation", "condition", "precision", "spectrum distortion", "SI-SDR"]
    print("Mean gains in dB over the mixture, for SNRs from 0 to 20 dB.\n")
    print(corpus.table(header, rows))
    plot(results, arguments.out / "simulations.png")


if __name__ == "__main__":
    main()
