"""Scenes from `scenes.conversation`: who is who, and where things move, ring or roar.

Seeds from TUNING up draw on the talkers kept for tuning.
"""

from functools import partial

import numpy as np
import soundfile
import soxr

from tests.builders.rooms import RATE, TUNING
from xsep import scenes
from xsep.scenes import corpus
from xsep.scenes.conversations import RECEIVERS
from xsep.scenes.mixing import mix

PLAIN = {"known": True, "once": False, "reseated": 0, "walking": 0, "turned": 0.0}
MEETING = PLAIN | {"receiver": "circle", "rt60": 0.45, "snr": 30, "overlap": 0.15}
AT_ONCE = PLAIN | {"overlap": 1, "seconds": 10, "looking": 0, "snr": 30}
PAIR = AT_ONCE | {"receiver": "pair", "known": False, "people": 2, "rt60": 0.45, "snr": 20}
HALL = MEETING | {"people": 3, "seconds": 40, "rt60": 1.3, "room": (16, 12, 6)}
HALL |= {"distances": [2.5, 3.5, 4.5], "overlap": 0.3}
# Five on each side of a table that is 1.2 m wide, with the array near one end.
_ALONG = np.tile([-0.7, 0.1, 0.9, 1.7, 2.9], 2) + np.repeat([0.75j, -0.75j], 5)
SETTINGS = {
    "random": {},
    "round": MEETING | {"people": 4, "seconds": 60, "looking": 1},
    "introductions": MEETING | {"people": 7, "seconds": 42, "once": True, "overlap": -1},
    "long table": MEETING
    | {"people": 10, "seconds": 300, "room": (9, 6, 3), "shares": [1, 1, 0.01] * 3 + [1]}
    | {"azimuths": np.degrees(np.angle(_ALONG)), "distances": abs(_ALONG)},
    "nudged": MEETING | {"people": 3, "seconds": 60, "turned": 70.0},
    "pair": PAIR,
    "pair, one walks": PAIR | {"walking": 1},
    "pair, both walk": PAIR | {"walking": 2},
    "carried": MEETING | {"receiver": "ambix", "people": 3, "seconds": 30, "swing": 100.0},
    "phone": MEETING | {"receiver": "pair", "known": False, "people": 3, "seconds": 45},
    "hall, circle": HALL,
    "hall, ambix": HALL | {"receiver": "ambix"},
    "hall, head": HALL | {"receiver": "binaural", "rt60": 1.8, "overlap": 1, "seconds": 12},
    "reseated": MEETING | {"people": 4, "seconds": 60, "reseated": 1},
}


def talk(seed, data, **settings):
    return scenes.conversation(corpus.talkers(data, seed >= TUNING), RATE, seed=seed, **settings)


def at_once(seed, data):
    """One to four who all talk throughout a short clip, at any receiver."""
    random = np.random.default_rng([seed, 1])
    settings = {"people": int(random.choice([1, 2, 2, 3, 3, 4])), "seconds": random.uniform(6, 20)}
    settings |= {"looking": random.choice([0, 0.8]), "snr": random.uniform(15, 35)}
    return talk(seed, data, **AT_ONCE | settings | {"known": random.random() < 0.7})


def music(seed, data, receiver):
    """Four pieces at once in a room."""
    random = np.random.default_rng(seed)
    pieces = random.permutation([*corpus.MUSIC])[:4]
    signals = [corpus.clip(str(each), RATE, 15, data, random.uniform(0, 8)) for each in pieces]
    azimuths = random.uniform(0, 90) + 90 * np.arange(4) + random.uniform(-25, 25, 4)
    mics = RECEIVERS[receiver]
    return scenes.render(signals, RATE, mics, azimuths, rt60=random.uniform(0.35, 0.6), snr=35)


def office(seed, data):
    """Four talkers through measured responses to the middle eight of a line of 32 microphones."""
    read = [soundfile.read(data / f"rooms/office_line32/rir_{n}.wav") for n in (1, 3, 7, 9)]
    responses = [soxr.resample(each[:, 12:20], rate, RATE).T for each, rate in read]
    people = corpus.talkers(data, seed >= TUNING)
    chosen = np.random.default_rng(seed).permutation(len(people))[:4]
    voices = [np.resize(people[each], 12 * RATE) for each in chosen]
    return scenes.convolve(voices, RATE, responses, layout="array")


def crowd(seed, data):
    """Two who take turns, 3 dB above twenty others all round the room."""
    scene = talk(seed, data, **MEETING | {"people": 2, "seconds": 30, "distances": [1.2, 1.2]})
    random, people = (
        np.random.default_rng(seed),
        corpus.talkers(data, seed < TUNING),
    )  # the other half
    others = [
        np.roll(np.resize(each, 30 * RATE), random.integers(30 * RATE)) for each in people[:20]
    ]
    places, mics = 18 * np.arange(20) + random.uniform(-9, 9, 20), RECEIVERS["circle"]
    babble = scenes.render(others, RATE, mics, places, rt60=0.45, distance=2.4).recording.values
    return mix(scene.images.values, RATE, "array", mics, scene.azimuth.values, babble, 3)


def remarks(seed, data):
    """Of five close neighbours, the second and the fourth say one thing each."""
    random = np.random.default_rng(seed)
    plan = {"azimuths": random.uniform(-60, 0) + np.cumsum(random.uniform(8, 18, 5))}
    plan |= {"distances": random.uniform(1.0, 3.0, 5), "shares": [1, 0.01, 1, 0.01, 1]}
    plan |= {"people": 5, "seconds": 70, "room": (9, 7, 3), "snr": random.uniform(20, 30)}
    receiver = ["circle", "ambix", "square", "circle"][seed % 4]
    return talk(seed, data, **MEETING | plan | {"receiver": receiver})


SCENES = {name: partial(talk, **settings) for name, settings in SETTINGS.items()} | {
    "at once": at_once,
    "crowd": crowd,
    "music, circle": partial(music, receiver="circle"),
    "music, ambix": partial(music, receiver="ambix"),
    "office, middle": office,
}


def build(name, seed, data):
    return SCENES[name](seed, data)
