"""The default on everyday scenes, beside ssspy's ILRMA, and with each of its cues taken out.

ILRMA's scores are kept under --out, and reused for an unchanged scene.
"""

import hashlib
import warnings
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import xarray as xr

import xsep
from pipelines import corpus
from pipelines.benchmarks import peers
from tests.builders import conversations, everyday
from xsep import refine
from xsep.doa import delay_paths
from xsep.refine.diarization import by_direction, crowds, paths
from xsep.refine.mwf import framing, initialisation, scm, voicing

TITLES = {
    "walking": "One walks at 10°/s, one stands",
    "passing": "The walker passes the other",
    "close": "Two 12° apart, at 1.0 and 1.8 m",
    "soft": "A near talker, a far one and far music",
    "crowd": "Two talkers 3 dB above a crowd",
    "meeting": "A meeting of five, two minutes",
    "reseated": "Three, of whom one changes seat",
    "table": "Four omnis on a table, no geometry",
    "xy": "An XY recorder between three",
    "office": "Four in a measured office, no geometry",
}
OTHERS = {
    "phone": "Three take turns round a pair",
    "hall, head": "Three at once at a head, in a hall",
    "music, circle": "Four pieces of music at once",
    "pair, one walks": "Two at a pair with no geometry; one walks",
    "remarks": "Five close neighbours; two say one thing",
    "noisy": "One at a pair, in noise as loud",
}
# Each cue: the scenes that it is for, and the stage and settings that take it out.
SETTINGS = {
    "Activity": (["meeting", "phone"], "model", {"active": 0}),
    "Joining places by voice": (["reseated"], "located", {"joined": 1}),
    "Proposals for remarks": (["remarks"], "located", {"unexplained": 1}),
}
# The same for those with no setting, with a stand-in for a function.
STAND_INS = {
    "Frames that suit the block": (["hall, head"], framing, "worth_changing", lambda *_: False),
    "Places, from glimpses": (["close", "office"], refine, "glimpse", lambda _: xr.Dataset()),
    "Walks": (["walking"], by_direction, "find_walks", lambda votes: ([], votes)),
    "Paths of delay": (["pair, one walks"], delay_paths, "find_paths", lambda *_: []),
    "Starting above steady noise": (["noisy"], scm, "_LOUD", ((0, 1), (0, 0))),
    "Hints": (["soft", "music, circle"], paths, "hints", lambda *_: []),
    "Classes for a crowd": (["crowd"], crowds, "_AUDIBLE", np.inf),
    "Starting from the places": (["office"], initialisation, "_LEARNED", ((0, 1), (0, 0))),
    "Harmonic combs": (["xy"], voicing, "combs", lambda f, n, _: np.full((len(f), n), 1e-4)),
    "The bass from higher harmonics": (["office"], voicing, "bass_odds", lambda *_: np.float32(1)),
}


@cache
def scenes_of(name, data):
    """Two for each receiver, or one of the long kinds."""
    if name == "noisy":
        settings = conversations.PAIR | {"people": 1, "snr": 0}
        return [conversations.talk(seed, data, **settings) for seed in range(6)]
    if name in OTHERS:
        build = conversations.remarks if name == "remarks" else conversations.SCENES[name]
        return [build(seed, data) for seed in range(6)]
    receivers = [*everyday.RECEIVERS] * (1 if name in ("meeting", "reseated") else 2)
    return [everyday.build(name, each, seed, data) for seed, each in enumerate(receivers, 10)]


def ours(name, data, run=xsep.separate):
    results = [(scene, run(scene.recording)) for scene in scenes_of(name, data)]
    scores = [peers.score(scene, result.sources) for scene, result in results]
    counted = sum(scene.sizes["source"] == result.sizes["source"] for scene, result in results)
    errors = [track_error(*pair) for pair in results if "azimuth_track" in pair[0]]
    return scores, f"{counted} of {len(scores)}", np.mean(errors) if errors else ""


def track_error(scene, result):
    """The mean degrees from the walker to the nearest track."""
    misses = result.azimuth_track.values - scene.azimuth_track.values[1]
    return np.abs((misses + 180) % 360 - 180).mean(axis=1).min()


def remembered(scene, out):
    file = out / hashlib.sha256(scene.recording.values.tobytes()).hexdigest()
    if not file.exists():
        out.mkdir(parents=True, exist_ok=True)
        file.write_text(repr(peers.ssspy_score(scene)))
    return float(file.read_text())


def table(data, out, alone):
    rows = []
    for name, title in TITLES.items():
        scores, counted, error = ours(name, data)
        oracle = np.mean([peers.oracle_score(scene) for scene in scenes_of(name, data)])
        # ILRMA takes several times a scene's length, so it gets a third of them.
        some = scenes_of(name, data)[: len(scores) // 3]
        theirs = np.nan if alone else np.mean([remembered(scene, out) for scene in some])
        beside = f"{np.mean(scores[: len(some)]):.1f} / {theirs:.1f}"
        rows.append([title, counted, error, min(scores), np.mean(scores), oracle, beside])
        scenes_of.cache_clear()
    header = ["Scenes", "Counted", "Track error, °", "Worst", "Mean", "Oracle mask", "xsep / ILRMA"]
    print(corpus.table(header, rows))


def cues(data):
    whole, without = cache(ours), {}
    for cue, (names, stage, settings) in SETTINGS.items():
        run = partial(run_with, stage, settings)
        without |= {(cue, name): ours(name, data, run) for name in names}
    for cue, (names, *stand_in) in STAND_INS.items():
        with patch.object(*stand_in):
            without |= {(cue, name): ours(name, data) for name in names}
    rows = []
    for (cue, name), (fewer, recounted, _) in without.items():
        scores, counted, _ = whole(name, data)
        title = (TITLES | OTHERS)[name]
        rows.append([cue, title, np.mean(scores), counted, np.mean(fewer), recounted])
    print(corpus.table(["Cue", "Scenes", "With", "Counted", "Without", "Counted"], rows))


def run_with(stage, settings, recording):
    return xsep.pipeline_for(recording).set(stage, **settings).run(recording)


if __name__ == "__main__":
    parser = corpus.parser(__doc__, "everyday")
    parser.add_argument("part", choices=["table", "cues"])
    parser.add_argument("--alone", action="store_true", help="skip ILRMA")
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("the talkers and the measured office need --data")
    warnings.simplefilter("ignore", xsep.XsepWarning)
    if arguments.part == "table":
        table(arguments.data, arguments.out, arguments.alone)
    else:
        cues(arguments.data)
