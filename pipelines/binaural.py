"""The binaural paper's experiment, and how well its method finds and counts talkers."""

import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice, product
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

from pipelines import corpus
from xsep import open_sofa
from xsep.methods.binaural import pipeline
from xsep.methods.binaural.locating import dominant_azimuths
from xsep.methods.binaural.resynthesis import resynthesise
from xsep.methods.binaural.units import SAMPLE_RATE, cochleagram, front_end
from xsep.metrics import improvement
from xsep.metrics.binaural import ideal_labels, largest_class, percent_correct
from xsep.scenes import render
from xsep.spatial.head import spherical_head

PAPER = {20: "66.4 ± 8.5", 10: "63.0 ± 8.3", 5: "54.2 ± 7.5"}  # per cent, by SNR in dB
AZIMUTHS = (-70, 60)
SECONDS = 3.0  # about a TIMIT sentence
HEADS = {  # each file, and whether it is mirrored
    "KEMAR": ("heads/kemar_large_pinna.sofa", False),
    "Surrey": ("heads/surrey_anechoic_48k.sofa", True),
    "Surrey, room A": ("rooms/surrey_room_a_16k.sofa", True),
}


def open_heads(data: Path | None) -> dict[str, xr.DataArray]:
    if data is None:
        return {"sphere": spherical_head()}
    return {name: open_sofa(data / file, mirrored=flip) for name, (file, flip) in HEADS.items()}


def paper_scenes(head: xr.DataArray, snr: float, data: Path | None) -> Iterator[xr.Dataset]:
    """Ten mixtures of a man and a woman, who take turns on each side."""
    men, women = ([n for n in corpus.SPEECH if n.startswith(sex)] for sex in ("male", "female"))
    for seed, (start, *names) in enumerate(islice(product((0.0, 3.5), men, women), 10)):
        voices = [corpus.clip(str(name), SAMPLE_RATE, SECONDS, data, start) for name in names]
        order = -1 if seed // 2 % 2 else 1
        yield render(voices[::order], SAMPLE_RATE, head, AZIMUTHS, snr=snr, seed=seed)


def ideal(scene: xr.Dataset) -> xr.DataArray:
    return ideal_labels(cochleagram(front_end(scene.images)), cochleagram(front_end(scene.noise)))


def gain(scene: xr.Dataset, sources: xr.DataArray) -> float:
    return float(improvement(sources, scene.images[:, 0], scene.recording[0]).mean())


def paper_tables(head: xr.DataArray, data: Path | None, out: Path) -> str:
    method = pipeline(sources=2, head=head)
    variants = {
        "xsep, trained on the head": method,
        "xsep, built-in sphere": pipeline(sources=2),
        "no clusters: each unit alone": method.set("contours", across_time=2, across_bands=2),
        "no 15° limit: the nearest talker": method.set("labels", tolerance=180),
    }
    shares: dict[tuple[str, int], list[float]] = defaultdict(list)
    gains: dict[tuple[str, int], list[float]] = defaultdict(list)
    for snr in PAPER:
        print(f"{snr} dB SNR", file=sys.stderr)
        for number, scene in enumerate(paper_scenes(head, snr, data)):
            truth = ideal(scene)
            shares["always the largest class", snr].append(float(largest_class(truth)))
            for name, variant in variants.items():
                result = variant.run(scene.recording)
                shares[name, snr].append(float(percent_correct(result.labels, truth)))
                gains[name, snr].append(gain(scene, result.sources))
                if variant is method and not number:
                    plot(result, truth, out / f"units_{snr}dB.png")
            masks = (truth == scene.source).drop_vars("azimuth")
            best = resynthesise(scene.recording, scene.recording, masks)
            gains["ideal labels", snr].append(gain(scene, best.isel(mic=0)))

    def rows(scores: dict[tuple[str, int], list[float]]) -> list[list[str]]:
        return [
            [
                name,
                *(f"{np.mean(scores[name, s]):.1f} ± {np.std(scores[name, s]):.1f}" for s in PAPER),
            ]
            for name in dict.fromkeys(name for name, _ in scores)
        ]

    columns = [f"{snr} dB SNR" for snr in PAPER]
    units = corpus.table(
        ["Units correct, %", *columns], [["paper", *PAPER.values()], *rows(shares)]
    )
    return units + "\n" + corpus.table(["SI-SDR improvement, dB", *columns], rows(gains))


def plot(result: xr.Dataset, truth: xr.DataArray, path: Path) -> None:
    """The paper's figure 4, with the ideal labels below it."""
    from matplotlib.figure import Figure

    panels = {
        "cochleagram": (10 * np.log10(result.power + 1e-9), "magma"),
        "contours": (1 * result.contour_before + result.contour_below, "Greys"),
        "clusters": ((result.clusters * 7 % 19).where(result.audible), "tab20"),
        "cluster azimuths": (result.cluster_azimuth.where(result.audible), "coolwarm"),
        "labels": (result.labels, "viridis"),
        "ideal labels": (truth, "viridis"),
    }
    figure = Figure(figsize=(9, 12), layout="constrained")
    for axes, (title, (values, colours)) in zip(figure.subplots(6), panels.items(), strict=True):
        axes.pcolormesh(result.frame, np.arange(1, len(values) + 1), values, cmap=colours)
        axes.set(title=title, ylabel="band")
    figure.supxlabel("time [s]")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def spread_scenes(
    head: xr.DataArray, talkers: int, count: int, data: Path | None
) -> Iterator[xr.Dataset]:
    """Talkers at random within ±60°, at least 25° apart, with noise at 20 dB SNR in every other."""
    random = np.random.default_rng(talkers)
    for seed in range(count):
        slack = np.sort(random.integers(0, 25 - 5 * (talkers - 1), talkers))
        azimuths = (5 * slack + 25 * np.arange(talkers) - 60).tolist()
        names = random.permutation(list(corpus.SPEECH))[:talkers]
        voices = [corpus.clip(name, SAMPLE_RATE, 5.0, data, random.uniform(0, 2)) for name in names]
        yield render(voices, SAMPLE_RATE, head, azimuths, snr=20 if seed % 2 else None, seed=seed)


def locating_table(heads: dict[str, xr.DataArray], data: Path | None) -> str:
    rows: list[Sequence[object]] = []
    for (name, head), (talkers, count) in product(heads.items(), {1: 8, 2: 20, 3: 8, 4: 8}.items()):
        print(f"{name}, {talkers} talker(s)", file=sys.stderr)
        counted, errors, summed_errors = 0, [], []
        for scene in spread_scenes(head, talkers, count, data):
            result = pipeline().until("located").run(scene.recording)
            counted += result.sizes["source"] == talkers
            errors.append(worst_error(result.votes, scene))
            summed = result.likelihood.where(result.audible).sum(["band", "frame"])
            summed_errors.append(worst_error(summed - summed.min(), scene))
        near, summed_near = (int(np.less_equal(each, 10).sum()) for each in (errors, summed_errors))
        rows.append([name, talkers, count, counted, near, max(errors), summed_near])
    header = ["Head", "Talkers", "Scenes", "Counted right", "All within 10°", "Worst error, °"]
    return corpus.table([*header, "All within 10° by the paper's sum"], rows)


def worst_error(votes: xr.DataArray, scene: xr.Dataset) -> float:
    found = dominant_azimuths(votes, sources=scene.sizes["source"])
    return float(abs(found.azimuth.values - scene.azimuth.values).max())


def main() -> None:
    parser = corpus.parser(__doc__, "binaural")
    parser.add_argument("--only", choices=["paper", "locating"], help="run one of the experiments")
    arguments = parser.parse_args()
    heads = open_heads(arguments.data)
    if arguments.only != "locating":
        print(paper_tables(next(iter(heads.values())), arguments.data, arguments.out))
    if arguments.only != "paper":
        print(locating_table(heads, arguments.data))


if __name__ == "__main__":
    main()
