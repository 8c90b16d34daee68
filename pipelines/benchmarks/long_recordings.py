"""Time, memory and quality on long and large jobs. Name the parts to run; all take an hour.

cost: what an hour costs, and ten times the length.   hour: an hour of AmbiX, with its quality.
stores, resuming: their size, and a kill at 60 %.     requests: opening a store over HTTP and S3.
channels: 64 of them.                                 chunks: chunked against eager results.
workers, batch: two workers against one.              identity: late entry and long silence.
opening: the graph of a ten-hour file.                extremes: three hours, and thirty tracks.
starting: the first result of 10,000 files.
hour, workers and batch go by the clock, so they need two idle cores.
"""

import compileall
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing, redirect_stdout
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import psutil
import soundfile
import xarray as xr

import xsep
from pipelines import corpus
from pipelines.benchmarks import measure
from xsep import cli, metrics, scenes
from xsep.io.decoding import AudioFile
from xsep.io.results.wav import WavFile

LOOP = 23  # s; no multiple of a block, so that no two blocks in a row hold the same audio
AZIMUTHS = [30, -60]
LINE = np.array([[0, 0.05 * n] for n in range(6)])
RATES = {
    "ambix": 16000,
    "intensity": 48000,
    "casa-eb": 16000,
    "binaural": 16000,
    "harmonic": 16000,
    "ica-basis": 8000,
    "tracks": 48000,
}
INPUTS = {
    "ambix": "AmbiX at 16 kHz",
    "intensity": "AmbiX at 48 kHz",
    "casa-eb": "six microphones at 16 kHz",
    "binaural": "binaural at 16 kHz",
    "harmonic": "mono at 16 kHz",
    "ica-basis": "mono at 8 kHz with two models",
    "tracks": "three tracks at 48 kHz",
}
RECEIVERS = {"ambix": "ambix", "intensity": "ambix", "casa-eb": LINE, "binaural": "binaural"}
SOUNDS = {"harmonic": ["female_198"], "ica-basis": ["female_198", "jazz"]}
TALKERS = ["female_198", "male_3436"]


class Spent(NamedTuple):
    wall: float  # s
    peak: float  # MB
    core: float  # s


class Bench:
    """Scenes, repeated to any length in a scratch folder, and the command that separates them."""

    def __init__(self, folder, data, scale, methods):
        self.folder, self.data, self.scale, self.methods = folder, data, scale, methods
        self.out = folder / "out"
        self.scene, self.options = cache(self._scene), cache(self._options)

    def _scene(self, method):
        rate, names = RATES[method], SOUNDS.get(method, TALKERS)
        if method == "tracks":
            from tests.builders import table

            samples = table.build(table.Case(3, LOOP, rate), data=self.data).recording
            return xsep.from_numpy(samples, rate, "tracks").to_dataset(name="recording")
        signals = [corpus.clip(name, rate, LOOP, self.data) for name in names]
        if method in RECEIVERS:
            return scenes.render(signals, rate, RECEIVERS[method], AZIMUTHS, rt60=0.3, snr=30)
        snr = 0 if method == "harmonic" else None
        return scenes.render(signals, rate, "mono", AZIMUTHS[: len(names)], snr=snr)

    def _options(self, method):
        """The settings of `method`, as flags, and as arguments to open_audio and to separate."""
        if method == "casa-eb":
            np.savetxt(self.folder / "mics.csv", LINE, delimiter=",")
            return ["--geometry", self.folder / "mics.csv"], {"geometry": LINE}, {}
        if method != "ica-basis":
            layout = RECEIVERS.get(method, "tracks" if method == "tracks" else "mono")
            return ["--layout", layout], {"layout": layout}, {}
        from xsep.io.models import open_models

        paths = [self.folder / f"{name}.zarr" for name in ("female_axb", "song")]
        for path in paths:
            example = path.with_suffix(".wav")
            soundfile.write(example, 0.05 * corpus.clip(path.stem, 8000, 8, self.data), 8000)
            with redirect_stdout(sys.stderr):
                cli.main(["learn", str(example), "-o", str(path)])
        return [f"--model={path}" for path in paths], {}, {"models": open_models(paths)}

    def seconds(self, full):
        return max(2, round(full * self.scale))

    def file(self, method, seconds):
        path, rate = self.folder / f"{method}-{seconds}.wav", RATES[method]
        if not path.exists():
            loop = self.scene(method).recording.values
            with closing(WavFile(path, rate, len(loop), seconds * rate)) as file:
                for start in range(0, seconds * rate, LOOP * rate):
                    file.write(start, loop[:, : seconds * rate - start])
        return path

    def command(self, method, path, *flags):
        print(f"{path.name} {' '.join(map(str, flags))}", file=sys.stderr)
        shutil.rmtree(self.out, ignore_errors=True)
        return ["separate", path, "-o", self.out, *self.options(method)[0], *flags]

    def run(self, method, path, *flags, threads=2):
        return spend(self.command(method, path, *flags), threads)

    def compile(self, method):
        """Run once, on enough sound to reach every kernel."""
        self.run(method, self.file(method, max(4, self.seconds(60))))

    def counted(self):
        return len(json.loads((self.out / "sources.json").read_text())["sources"])

    def outputs(self, method, loop):
        """The first channel of each written source, over one repeat of the scene."""
        frames = LOOP * RATES[method]
        described = json.loads((self.out / "sources.json").read_text())
        paths = [self.out / source["file"] for source in described["sources"]]
        return np.array(
            [soundfile.read(p, frames, loop * frames, always_2d=True)[0][:, 0] for p in paths]
        )

    def gains(self, method, loops):
        """SI-SDR improvement (repeat, source), with sources matched on the first repeat only."""
        scene = self.scene(method).isel(mic=0)
        chosen = metrics.match(self.outputs(method, loops[0]), scene.images)
        before = metrics.si_sdr(scene.recording, scene.images)
        after = [metrics.si_sdr(self.outputs(method, n)[chosen], scene.images) for n in loops]
        return np.where(chosen >= 0, after - before, 0)


def spend(words, threads):
    """What the whole command takes."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with mock.patch.dict(os.environ, XSEP_THREADS=str(threads)):
        wall, peak = measure.process("-m", "xsep", *words)
    return Spent(wall, peak, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)


def gigabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*")) / 1e9


def cluster(workers):
    from distributed import LocalCluster

    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    return LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **quiet)


def hour(bench):
    method, seconds = "intensity", max(LOOP, bench.seconds(3600))
    bench.run(method, bench.file(method, LOOP))
    short = bench.gains(method, [0]).mean()
    wall, peak, _ = bench.run(method, bench.file(method, seconds))
    gains = bench.gains(method, range(seconds // LOOP)).mean(axis=1)
    rows = [
        ["peak memory, MB", round(peak)],
        ["times faster than real time", seconds / wall],
        [f"SI-SDR improvement on {LOOP} s of the scene, dB", short],
        ["on the whole, dB", gains.mean()],
        [f"on its worst {LOOP} s, dB", gains.min()],
    ]
    return corpus.table([f"{seconds} s of four channels at 48 kHz", "measured"], rows)


def cost(bench):
    """The difference between two lengths is the work, and the rest of the shorter is fixed."""
    rows, seconds = [], bench.seconds(120)
    for method in bench.methods:
        bench.compile(method)
        short, long = (bench.run(method, bench.file(method, n * seconds)) for n in (1, 10))
        minutes = 60 * (long.core - short.core) / (9 * seconds)
        size = gigabytes(bench.out) * 360 / seconds
        peaks = round(short.peak), round(long.peak), f"{long.peak / short.peak:.2f}"
        rows.append([INPUTS[method], _start_up(bench, method), minutes, size, *peaks])
        bench.file(method, 10 * seconds).unlink()
    header = ["input", "start-up, core s", "core minutes an hour", "output GB an hour"]
    peaks = f"peak MB on {seconds} s", f"on {10 * seconds} s", "ratio"
    return corpus.table([*header, *peaks], rows)


def _start_up(bench, method):
    """Core seconds of a whole process on a clip, less those of the same command again inside it."""
    twice = (
        "import sys, time; from xsep.cli import main; assert main(sys.argv[1:]) == 0;"
        "first = time.process_time(); main(sys.argv[1:]); print(2 * first - time.process_time())"
    )
    words = bench.command(method, bench.file(method, 10), "--overwrite")
    command = [sys.executable, "-c", twice, *map(str, words)]
    return float(subprocess.check_output(command, cwd=measure.ROOT).split()[-1])


def extremes(bench):
    """Three hours, and thirty tracks, each beside two minutes of two talkers."""
    bench.compile("ambix")
    usual, seconds = bench.run("ambix", bench.file("ambix", 120)), bench.seconds(10800)
    long = bench.run("ambix", bench.file("ambix", seconds)), bench.counted()
    from tests.builders import table

    samples = table.build(table.Case(6, 10, 48000), data=bench.data).recording
    tables = np.vstack([np.roll(samples, 48000 * n, axis=1) for n in range(5)])
    soundfile.write(path := bench.folder / "thirty.wav", tables.T, 48000, "FLOAT")
    bench.compile("tracks")
    runs = {
        f"{seconds} s of {INPUTS['ambix']}": long,
        "10 s of thirty tracks at 48 kHz": (bench.run("tracks", path), bench.counted()),
    }
    rows = [[k, n, round(v.peak), f"{v.peak / usual.peak:.2f}"] for k, (v, n) in runs.items()]
    header = ["input", "sources found", "peak MB", f"against 120 s of {INPUTS['ambix']}"]
    return corpus.table(header, rows)


def starting(bench):
    """Core seconds until the first result of a batch."""
    bench.compile("ambix")
    clip, rows = bench.file("ambix", 2), []
    for count in 2, bench.seconds(10000):
        (folder := bench.folder / f"clips{count}").mkdir()
        for number in range(count):
            (folder / f"{number}.wav").hardlink_to(clip)
        command = [sys.executable, "-u", "-m", "xsep", *map(str, bench.command("ambix", folder))]
        with psutil.Popen(command, cwd=measure.ROOT, stdout=subprocess.PIPE) as running:
            assert b"source" in running.stdout.readline()
            spent = sum(running.cpu_times()[:2])
            running.terminate()
        rows.append([count, spent, spent / (rows[0][1] if rows else spent)])
    return corpus.table(["files in a batch", "core s to the first result", "ratio"], rows, digits=2)


def stores(bench):
    method, seconds = "intensity", bench.seconds(600)
    path, store, rows = bench.file(method, seconds), bench.folder / "run.zarr", []
    bench.compile(method)
    plain, expected = bench.run(method, path, threads=1), _written(bench)
    for name, keep in ("every stage", []), ("`--keep none`", ["--keep", "none"]):
        flags = ["--store", store, *keep]
        whole = bench.run(method, path, *flags, threads=1)
        same, size = _written(bench) == expected, gigabytes(store) * 3600 / seconds
        shutil.rmtree(store)
        rest = _resumed(bench.command(method, path, *flags), 0.6 * whole.core)
        shutil.rmtree(store)
        verdict = "yes" if same and _written(bench) == expected else "no"
        rows.append([name, size, whole.core / plain.core, f"{rest.core / whole.core:.0%}", verdict])
    header = ["GB an hour", "time against no store", "time left after a kill at 60%", "same bytes"]
    return corpus.table([f"store for {seconds} s of {INPUTS[method]}", *header], rows)


def resuming(bench):
    method, seconds, store = "intensity", bench.seconds(1800), bench.folder / "run.zarr"
    bench.compile(method)
    words = method, bench.file(method, seconds), "--store", store, "--keep", "none"
    whole, expected = bench.run(*words, threads=1), _written(bench)
    shutil.rmtree(store)
    rest = _resumed(bench.command(*words), 0.6 * whole.core)
    row = [round(whole.core), round(whole.peak), f"{rest.core / whole.core:.0%}"]
    row = [f"{seconds} s of {INPUTS[method]}", *row, "yes" if _written(bench) == expected else "no"]
    header = ["core s", "peak MB", "time left after a kill at 60%", "same bytes"]
    return corpus.table(["with `--keep none`", *header], [row])


def _resumed(words, after):
    """What a command takes, when an earlier one was killed `after` so many core seconds."""
    with psutil.Popen(
        [sys.executable, "-m", "xsep", *map(str, words)],
        cwd=measure.ROOT,
        env=os.environ | {"XSEP_THREADS": "1"},
        stdout=subprocess.DEVNULL,
    ) as running:
        while sum(running.cpu_times()[:2]) < after:
            assert running.poll() is None, "it ended before the kill"
            time.sleep(0.05)
        running.kill()
    return spend(words, threads=1)


def _written(bench):
    return {each.name: sha256(each.read_bytes()).digest() for each in bench.out.iterdir()}


def requests(bench):
    from tests.io.test_store_remote import as_objects, serving

    store = bench.folder / "run.zarr"
    bench.run("intensity", bench.file("intensity", LOOP), "--store", store)
    with serving() as server:
        server.objects = as_objects(store)

        def count(opener, url):
            server.requests = []
            opener(f"{url}/run.zarr")
            return len(server.requests)

        openers = xsep.open_store, lambda url: xr.open_datatree(url, engine="zarr")
        urls = {"HTTP": f"{server.url}/bucket", "S3": "s3://bucket"}
        rows = [[name, *(count(each, url) for each in openers)] for name, url in urls.items()]
    return corpus.table(["requests to open", "`open_store`", "`xarray.open_datatree`"], rows)


def channels(bench):
    """Two talkers, in a room, heard by a grid of 8 by 8 microphones 4 cm apart."""
    rate, seconds = 48000, bench.seconds(10)
    mics = 0.04 * np.array(list(np.ndindex(8, 8)))
    signals = [corpus.clip(name, rate, seconds, bench.data) for name in TALKERS]
    scene = scenes.render(signals, rate, mics, AZIMUTHS, rt60=0.3, snr=30)
    path, geometry = bench.folder / "grid.wav", bench.folder / "grid.csv"
    soundfile.write(path, scene.recording.values.T, rate, "FLOAT")
    np.savetxt(geometry, mics, delimiter=",")
    scene, rows = scene.isel(mic=0), []
    bench.compile("casa-eb")
    for name, flags in ("known", ["--geometry", geometry]), ("unknown", ["--layout", "array"]):
        spent = spend(["separate", path, "-o", bench.out, "--overwrite", *flags], threads=2)
        outputs = np.array([soundfile.read(each)[0] for each in bench.out.glob("source_*.wav")])
        after = metrics.si_sdr(outputs[metrics.match(outputs, scene.images)], scene.images)
        gain = np.mean(after - metrics.si_sdr(scene.recording, scene.images))
        rows.append([f"positions {name}", round(spent.peak), spent.core, float(gain)])
    header = [f"{seconds} s of 64 channels at 48 kHz", "peak MB", "core s", "SI-SDR gain, dB"]
    return corpus.table(header, rows)


def workers(bench):
    method, seconds = "intensity", bench.seconds(600)
    path = bench.file(method, seconds)
    bench.compile(method)
    threads = [bench.run(method, path, threads=count).wall for count in (1, 2)]
    processes = []
    for count in 1, 2:
        with cluster(count) as pool:
            flags = ["--scheduler", pool.scheduler_address]
            bench.run(method, bench.file(method, 2 * LOOP), *flags)  # the workers load xsep
            processes.append(bench.run(method, path, *flags).wall)
    rows = [[name, *t, t[0] / t[1]] for name, t in [("threads", threads), ("processes", processes)]]
    return corpus.table([f"workers, on {seconds} s", "one, s", "two, s", "ratio"], rows, digits=2)


def batch(bench):
    """Clips of 10 s. The workers' share of all the core time bounds what more of them can gain."""
    method, rows = "casa-eb", []
    clips = [bench.folder / f"clip{n}.wav" for n in range(max(4, bench.seconds(200)))]
    for clip in clips:
        clip.hardlink_to(bench.file(method, 10))
    for count in 1, 2:
        with cluster(count) as pool:
            flags = ["--scheduler", pool.scheduler_address]
            processes = [psutil.Process(each.pid) for each in pool.workers.values()]
            for some in clips[:4], clips:  # on the first few, the workers load xsep
                before, own = _core_seconds(processes), time.process_time()
                spent = spend(bench.command(method, some[0], *flags) + some[1:], threads=1)
            working, scheduling = _core_seconds(processes) - before, time.process_time() - own
        assert len(list(bench.out.glob("*/sources.json"))) == len(clips)
        first = rows[0][1] if rows else spent.wall
        rows.append([count, spent.wall, first / spent.wall, working, spent.core + scheduling])
    header = ["s", "speed", "core s of the workers", "of the client and scheduler"]
    return corpus.table([f"workers, on {len(clips)} clips", *header], rows, digits=2)


def _core_seconds(processes):
    return sum(sum(each.cpu_times()[:2]) for each in processes)


def chunks(bench):
    rows = []
    for method in bench.methods:
        path, (_, reading, settings) = bench.file(method, bench.seconds(35)), bench.options(method)
        eager, *lazy = (
            xsep.separate(
                xsep.open_audio(path, chunks=size, **reading), **settings, compute_statistics=True
            ).sources.values
            for size in (None, 12345, "auto", -1)
        )
        rows.append(
            [method, *(f"{abs(each - eager).max() / abs(eager).max():.0e}" for each in lazy)]
        )
    header = ["largest difference from eager, of the peak", "12,345 samples", "10 s", "one chunk"]
    return corpus.table(header, rows)


def identity(bench):
    """One talker, then both, then only noise for most of the file, then both again."""
    rows, loops = [], max(4, bench.seconds(900) // LOOP)
    for method in (each for each in bench.methods if each in RECEIVERS):
        scene, rate = bench.scene(method), RATES[method]
        both = [loops // 4, loops - 1]
        path = bench.folder / f"{method}-identity.wav"
        with closing(WavFile(path, rate, scene.sizes["mic"], loops * LOOP * rate)) as file:
            for n in range(loops):
                heard = scene.images[: 2 if n in both else int(n < both[0])].sum("source")
                file.write(n * LOOP * rate, (heard + scene.noise).values)
        bench.run(method, path)
        rows.append([method, bench.counted(), *bench.gains(method, both).ravel()])
    header = [
        f"{who} {when}, dB" for when in ("at entry", "after silence") for who in ("first", "late")
    ]
    return corpus.table([f"two talkers in {loops * LOOP} s", "counted", *header], rows)


def opening(bench):
    rows = []
    for method in bench.methods:
        path, rate = bench.folder / f"{method}-hollow.wav", RATES[method]
        channels, samples = bench.scene(method).sizes["mic"], bench.seconds(36000) * rate
        with closing(WavFile(path, rate, channels, samples)) as file:
            file.write(samples - 1, np.ones((channels, 1)))  # all before it is a hole on the disk
        _, reading, settings = bench.options(method)
        settings = settings | {"sources": {"harmonic": 1, "tracks": 3}.get(method, 2)}
        # Imports happen once, whatever the length.
        xsep.separate(xsep.open_audio(bench.file(method, 2), chunks="auto", **reading), **settings)
        with mock.patch.object(
            AudioFile, "read", autospec=True, side_effect=AudioFile.read
        ) as read:
            start = time.perf_counter()
            xsep.separate(xsep.open_audio(path, chunks="auto", **reading), **settings)
            rows.append([method, time.perf_counter() - start, read.call_count])
        path.unlink()
    header = [
        f"{samples / rate / 3600:.3g} hours, sources given",
        "s",
        "reads of samples",
    ]
    return corpus.table(header, rows, digits=2)


_JOBS = cost, extremes, hour, stores, resuming, requests, channels, workers, batch, starting
PARTS = {part.__name__: part for part in (*_JOBS, chunks, identity, opening)}


def main():
    parser = corpus.parser(__doc__, "long_recordings")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="shrink every length, as by 0.05")
    parser.add_argument("--method", action="append", choices=RATES, help="only this one")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)  # not /tmp, which is often held in memory
    compileall.compile_dir(measure.ROOT / "xsep", quiet=1)  # as pip leaves it
    for name in arguments.parts or PARTS:
        with tempfile.TemporaryDirectory(dir=arguments.out) as folder:
            methods = arguments.method or list(RATES)
            bench = Bench(Path(folder).resolve(), arguments.data, arguments.scale, methods)
            print(PARTS[name](bench), flush=True)
    print(measure.machine())


if __name__ == "__main__":
    main()
