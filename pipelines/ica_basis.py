"""The tables of Jang and Lee (2003), the default beside supervised NMF, and harder cases."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

import xsep
from pipelines import corpus
from xsep.methods import ica_basis
from xsep.metrics import si_sdr
from xsep.metrics.ica_basis import snr_sum, wiener_oracle
from xsep.scenes import pink_noise
from xsep.scenes.signals import unit_power
from xsep.transforms.fourier import analyse, synthesise

RATE = 8000
TEST_SECONDS = 8
BASES = {"dct": "DCT", "gabor": "Gabor", "pca": "PCA", "ica": "ICA"}
WIENER_BLOCKS = (0.5, 1.0, 2.0, 3.0)
PAPER_BASES = (4.5, 3.4, 7.1, 9.6)
PAPER_WIENER = (11.2, 9.8, 8.6, 8.1)
NMF_GRID: dict[str, tuple[Any, ...]] = {
    "window": (1024, 2048, 4096),  # samples
    "rank": (32, 128, "all frames"),
    "sparsity": (0.0, 0.04),
    "iterations": (25, 60),
    "mask exponent": (1.0, 1.5, 2.0),
}


@dataclass(frozen=True)
class Kind:
    """A kind of sound, learned from `teachers`, or else from the first half of `clip`."""

    name: str
    clip: str
    data: Path | None
    teachers: tuple[str, ...] = ()
    rate: int = RATE

    def training(self) -> list[np.ndarray]:
        others = [corpus.clip(name, self.rate, None, self.data) for name in self.teachers]
        return others or self._halves()[:1]

    def test(self) -> np.ndarray:
        return self._halves()[0 if self.teachers else 1][: TEST_SECONDS * self.rate]

    def _halves(self) -> list[np.ndarray]:
        whole = corpus.clip(self.clip, self.rate, None, self.data)
        return [whole] if self.teachers else np.array_split(whole, 2)


def four_kinds(data: Path | None, same_speakers: bool = False, rate: int = RATE) -> list[Kind]:
    men, women = ((), ()) if same_speakers else (("male_3436", "male_aew"), ("female_axb",))
    return [
        Kind("song", "song", data, rate=rate),
        Kind("jazz", "jazz", data, rate=rate),
        Kind("male", "male_5703", data, men, rate),
        Kind("female", "female_198", data, women, rate),
    ]


@cache
def model(kind: Kind, basis: str = "ica") -> xr.Dataset:
    print(f"learning {kind.name}, {basis}", file=sys.stderr)
    recordings = [xsep.from_numpy(samples, kind.rate) for samples in kind.training()]
    return ica_basis.learn(recordings, basis=basis, name=kind.name)


def references(kinds: Sequence[Kind]) -> np.ndarray:
    """The test sounds (source, time), at equal power."""
    length = min(len(kind.test()) for kind in kinds)
    return np.stack([unit_power(kind.test()[:length]) for kind in kinds])


def separated(truth: np.ndarray, models: list[xr.Dataset], rate: int, refine: bool) -> np.ndarray:
    pipeline = ica_basis.pipeline(models=models, refine=refine)
    return pipeline.run(xsep.from_numpy(truth.sum(axis=0), rate))["sources"].values


def gain(estimates: np.ndarray, truth: np.ndarray) -> float:
    """The mean SI-SDR improvement, with each estimate held to its own model's source."""
    return float(np.mean(si_sdr(estimates, truth) - si_sdr(truth.sum(axis=0), truth)))


def title(kinds: Sequence[Kind]) -> str:
    return " + ".join(kind.name for kind in kinds)


def paper_tables(data: Path | None, out: Path) -> Iterator[str]:
    """Tables 1 and 2: each basis, and the Wiener oracle, on every pair."""
    pairs = list(combinations(four_kinds(data), 2))
    scores = []
    for pair in pairs:
        truth = references(pair)
        tries = [separated(truth, [model(k, b) for k in pair], RATE, False) for b in BASES]
        tries += [wiener_oracle(truth, RATE, block=block) for block in WIENER_BLOCKS]
        scores.append([(snr_sum(each, truth), gain(each, truth)) for each in tries])
    names = [*map(title, pairs), "**mean**"]
    rows = [
        [name, *(f"{snr:.1f} ({better:.1f})" for snr, better in row)]
        for name, row in zip(names, [*scores, np.mean(scores, axis=0)], strict=True)
    ]
    header = ["mixture", *BASES.values(), *(f"oracle, {block:g} s" for block in WIENER_BLOCKS)]
    yield "SNR sum in dB, with the mean SI-SDR improvement in brackets:\n"
    yield corpus.table(header, [*rows, ["the paper's mean", *PAPER_BASES, *PAPER_WIENER]])
    plot_filters([model(kind, "ica") for kind in four_kinds(data)], out / "filters.png")


def plot_filters(models: list[xr.Dataset], path: Path) -> None:
    """Figure 8: a few filters of each model."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5), layout="constrained")
    for row, each in zip(figure.subplots(len(models), 8), models, strict=True):
        for axes, taps in zip(row, each["filters"].values[2::8], strict=True):
            axes.plot(taps)
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(each.attrs["name"])
    figure.savefig(path)


def magnitudes(samples: np.ndarray, window: int) -> np.ndarray:
    return np.ascontiguousarray(abs(analyse(samples, window, window // 4))) + np.float32(1e-6)


@cache
def nmf_dictionary(kind: Kind, window: int, rank: int | str) -> np.ndarray:
    """Spectra (frequency, atom) by Lee and Seung's (2001) KL updates, or the frames themselves."""
    spectra = np.hstack([magnitudes(samples, window) for samples in kind.training()])
    if isinstance(rank, str):
        return spectra / spectra.sum(axis=0)
    random = np.random.default_rng(0)
    atoms = random.random((len(spectra), rank), np.float32) + 0.1
    weights = random.random((rank, spectra.shape[1]), np.float32) + 0.1
    for _ in range(60):
        atoms = atoms * (spectra / (atoms @ weights) @ weights.T) + 1e-12
        atoms /= atoms.sum(axis=0)
        weights = weights * (atoms.T @ (spectra / (atoms @ weights))) + 1e-12
    return atoms


def nmf_gains(pair: Sequence[Kind]) -> np.ndarray:
    """The SI-SDR improvement of supervised NMF at every point of NMF_GRID, in order."""
    windows, ranks, sparsities, stops, exponents = (list(each) for each in NMF_GRID.values())
    truth, gains = references(pair), []
    for window, rank, sparsity in product(windows, ranks, sparsities):
        dictionaries = [nmf_dictionary(kind, window, rank) for kind in pair]
        spectrum = analyse(truth.sum(axis=0), window, window // 4)
        atoms, target = np.hstack(dictionaries), magnitudes(truth.sum(axis=0), window)
        weights = np.ones((atoms.shape[1], target.shape[1]), np.float32)
        for iteration in range(1, max(stops) + 1):
            weights = (weights * (atoms.T @ (target / (atoms @ weights)))) ** (1 + sparsity)
            weights = weights * (target.sum(axis=0) / weights.sum(axis=0)) + 1e-12
            for exponent in exponents if iteration in stops else []:
                own = np.split(weights, [dictionaries[0].shape[1]])
                parts = np.stack(list(map(np.matmul, dictionaries, own))) ** exponent + 1e-30
                estimates = synthesise(spectrum * (parts / parts.sum(axis=0)), window // 4)
                gains.append(gain(estimates[:, : truth.shape[1]], truth))
    return np.array(gains)


def nmf_tables(data: Path | None, out: Path) -> Iterator[str]:
    """The default beside NMF, whose settings are picked on the very mixtures that are scored."""
    for same_speakers in (False, True):
        pairs = list(combinations(four_kinds(data, same_speakers), 2))
        grid = np.array([nmf_gains(pair) for pair in pairs])
        best = int(grid.mean(axis=0).argmax())
        scores = []
        for pair, nmf in zip(pairs, grid, strict=True):
            truth, models = references(pair), [model(kind, "ica") for kind in pair]
            paper, default = (separated(truth, models, RATE, refine) for refine in (False, True))
            masked = ica_basis.pipeline(models=models).set("repeats", threshold=np.inf)
            alone = masked.run(xsep.from_numpy(truth.sum(axis=0), RATE))["sources"].values
            ours = gain(alone, truth), gain(default, truth), snr_sum(default, truth)
            scores.append([gain(paper, truth), nmf[best], nmf.max(), *ours])
        names = [*map(title, pairs), "**mean**"]
        rows = [[n, *r] for n, r in zip(names, [*scores, np.mean(scores, axis=0)], strict=True)]
        settings = zip(NMF_GRID, list(product(*NMF_GRID.values()))[best], strict=True)
        yield (
            f"SI-SDR improvement in dB, with speech models learned from "
            f"{'the same' if same_speakers else 'other'} speakers. NMF's best of {grid.shape[1]} "
            f"settings: {', '.join(f'{name} {value}' for name, value in settings)}.\n"
        )
        header = ["mixture", "paper's method", "NMF", "NMF, tuned for each pair"]
        header += ["default, no `repeats`", "default", "default's SNR sum"]
        yield corpus.table(header, rows)


def harder_tables(data: Path | None, out: Path) -> Iterator[str]:
    """More sources, unequal levels, other rates, noise with no model, and choosing models."""
    kinds = four_kinds(data)
    song, jazz, male, female = kinds

    def row(name: str, groups: Sequence[Sequence[Kind]], decibels: float = 0) -> list[object]:
        scores = []
        for group in groups:
            truth, models = references(group), [model(kind, "ica") for kind in group]
            truth[0] *= 10 ** (decibels / 20)
            tries = [separated(truth, models, group[0].rate, refine) for refine in (False, True)]
            scores.append([gain(each, truth) for each in tries])
        return [name, *np.mean(scores, axis=0)]

    duets = [(song, female), (jazz, male)]
    wide = four_kinds(data, rate=44100)
    rows = [
        row("song + female and jazz + male", duets),
        row("the same, music 10 dB louder", duets, 10),
        row("the same, music 10 dB softer", duets, -10),
        row("the same, at 44.1 kHz", [(wide[0], wide[3]), (wide[1], wide[2])]),
        row("every three of the four kinds", list(combinations(kinds, 3))),
        row("all four", [kinds]),
    ]
    # §4.5: a voice 8 dB under real noise, with pink noise standing in for that noise's model.
    kitchen = Kind("kitchen", "dishes", data)
    truth = references([male, kitchen]) * np.array([[10 ** (-8 / 20)], [1]], np.float32)
    pink = ica_basis.learn(xsep.from_numpy(pink_noise(20, RATE, seed=1), RATE))
    for name, noise in {"pink noise": pink, "the kitchen": model(kitchen, "ica")}.items():
        tries = [separated(truth, [model(male, "ica"), noise], RATE, r) for r in (False, True)]
        scores = [si_sdr(e[0], truth[0]) - si_sdr(truth.sum(axis=0), truth[0]) for e in tries]
        rows.append([f"male 8 dB under a kitchen, given a model of {name} (the voice)", *scores])
    yield "Mean SI-SDR improvement in dB:\n"
    yield corpus.table(["mixtures", "paper's method", "default"], rows)

    folder = [*kinds, kitchen, Kind("strings", "strings", data)]
    choose = ica_basis.pipeline(models=[model(k, "ica") for k in folder], sources=2).until("choice")
    wrong = []
    for pair in (pairs := list(combinations(folder, 2))):
        names = choose.run(xsep.from_numpy(references(pair).sum(axis=0), RATE))["model"].values
        if (chosen := " + ".join(names)) != title(pair):
            wrong.append(f" It took {title(pair)} for {chosen}.")
    yield (
        f"Choosing two of {len(folder)} models is right for {len(pairs) - len(wrong)} of "
        f"{len(pairs)} pairs.{''.join(wrong)}\n"
    )


def main() -> None:
    experiments = {"paper": paper_tables, "nmf": nmf_tables, "harder": harder_tables}
    parser = corpus.parser(__doc__, "ica_basis")
    parser.add_argument("--only", choices=experiments, help="one experiment, not all three")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in [arguments.only] if arguments.only else experiments:
        text = "\n".join(experiments[name](arguments.data, arguments.out))
        (arguments.out / f"{name}.md").write_text(text, "utf-8")
        print(text)


if __name__ == "__main__":
    main()
