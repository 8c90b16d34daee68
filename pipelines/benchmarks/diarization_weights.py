"""Fit the four logistic regressions of diarisation on tuning scenes, and print their WEIGHTS.

Labels come from the true images. Each question is asked of what the one before it has decided.
Clusters are kept under --out; delete them after a change to the proposals or the selection.
"""

import pickle
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.optimize
from scipy.special import expit

import xsep
from pipelines import corpus
from tests.builders import conversations, everyday, rooms
from xsep import scenes
from xsep.refine.diarization import by_direction, by_signature, evidence, linking, places
from xsep.transforms.fourier import analyse_lowest, hop_for

RATE, ARRAYS, RECEIVERS = rooms.RATE, [*rooms.RECEIVERS], [*everyday.RECEIVERS]
# The scenes that a question is not asked of: with no voices, or with two people in turn at a place.
SKIPPED = {
    "place": ("roaming",),
    "source": ("roaming",),
    "two": ("turned", "nudged", "roaming"),
    "person": ("room", "synthetic", "music", "everyday soft"),
}
SURREY = "rooms/surrey_room_a_16k.sofa"


def turned(seed, data):
    plan = {"looking": 0.3, "once": False, "reseated": 0, "walking": 0, "people": 2 + seed % 5}
    plan |= {"turned": float(25 + seed * 37 % 120), "rt60": 0.3 + seed % 3 * 0.1}
    receiver = ["circle", "ambix", "square", "table"][seed % 4]
    return conversations.talk(seed, data, receiver=receiver, **plan)


def nudged(seed, data):
    """As drawn at random, but that the recorder is always turned."""
    angle = float(20 + seed * 37 % 100) * (-1) ** seed
    return conversations.talk(seed, data, turned=angle, once=False, reseated=0, walking=0)


def neighbours(seed, data):
    random, count = np.random.default_rng(seed), 3 + seed % 3
    plan = {"azimuths": random.uniform(-60, 0) + np.cumsum(random.uniform(9, 17, count))}
    plan |= {"distances": random.uniform(1.2, 2.8, count), "snr": random.uniform(18, 30)}
    plan |= {"reseated": 0, "walking": 0, "turned": 0.0, "rt60": 0.3 + seed % 3 * 0.1}
    receiver = ["circle", "ambix", "square", "circle", "line"][seed % 5]
    return conversations.talk(seed, data, receiver=receiver, people=count, room=(8, 7, 3), **plan)


def roaming(seed, data):
    """One walks; or, for an odd seed, the recorder is carried."""
    plan = {"swing": 60.0 + seed % 5 * 15, "walking": 0} if seed % 2 else {"walking": 1}
    plan |= {"people": 2 + seed % 3, "reseated": 0, "turned": 0.0, "once": False}
    return conversations.talk(seed, data, **plan)


def succeeded(seed, data):
    """Halfway, one of one to three changes seat; or, for an odd seed, gives way to a newcomer."""
    stage, count = everyday.Stage(RECEIVERS[seed % 3], seed, data), 1 + seed // 2 % 3
    signals = everyday.turn_taking(stage, [1] * count, 16 * count + 8, 0.2)[0]
    later = np.arange(signals.shape[1]) > signals.shape[1] / 2
    voice = stage.voices(1, 16 * count + 8)[0] * (signals[0] != 0) if seed % 2 else signals[0]
    scene = stage.render(
        [voice * later, signals[0] * ~later, *signals[1:]], stage.around(count + 1)
    )
    images = scene.images.values
    return stage.record(scene, images if seed % 2 else np.stack([sum(images[:2]), *images[2:]]))


def in_a_room(seed, data):
    """One to four at once, of whom every other may be music."""
    random = np.random.default_rng([seed, 2])
    count, music = int(random.choice([1, 1, 2, 3, 4])), random.random() < 0.5
    two = [("panned", 0), ("spaced", 0.35), ("binaural", SURREY), ("ambisonic", "room")]
    layout, room = two[seed // 4 % 4] if seed % 4 == 3 else (ARRAYS[seed % 4], 0.2 + seed % 7 / 10)
    count = count if seed % 4 < 3 else min(count, 2) + (layout == "panned" or count > 3)
    return rooms.build(rooms.Case(layout, count, room, music, seed), data)


def synthetic(seed, _):
    """Synthetic voices at 8 kHz, in the open or a dry room, at any height."""
    random = np.random.default_rng(seed)
    count, seconds = random.integers(1, 5), random.integers(4, 17)
    voices = [
        scenes.voice(seconds, 8000, pitch=f0, seed=seed + int(f0))
        for f0 in random.uniform(90, 250, count)
    ]
    receiver = ["ambix", rooms.RECEIVERS["circle"], random.uniform(-0.1, 0.1, (8, 3))][seed % 3]
    place = {"rt60": random.choice([0, 0, 0.25]), "elevations": random.uniform(-15, 45, count)}
    return scenes.render(
        voices,
        8000,
        receiver,
        rooms.spread(random, count, 180),
        snr=random.choice([None, 20, 40]),
        **place,
    )


def pauses(seed, data):
    """One or two, with nothing but noise for half of the time."""
    random = np.random.default_rng(seed)
    count, talkers = 1 + seed % 2, corpus.talkers(data, True)
    voices = np.array([np.resize(talkers[n], 40 * RATE) for n in random.permutation(50)[:count]])
    voices[:, 12 * RATE : 32 * RATE] = 0
    receiver, azimuths = rooms.RECEIVERS[ARRAYS[seed % 3]], rooms.spread(random, count, 80)
    room = {"rt60": random.uniform(0.2, 0.5), "snr": random.uniform(15, 35), "seed": seed}
    return scenes.render(voices, RATE, receiver, azimuths, **room)


def looped(seed, data):
    scene = rooms.build(rooms.Case(ARRAYS[seed % 3], 2, 0.3, False, seed), data)
    images = np.tile(scene.images.values[..., : -1 - seed], 3 + seed % 5)
    mics = None if seed % 3 == 0 else rooms.RECEIVERS[ARRAYS[seed % 3]]
    return scenes.mixing.mix(images, RATE, scene.layout.item(), mics, None, None, 0)


def everyday_scene(name, seed, data):
    return everyday.build(name, RECEIVERS[seed % 3], seed, data)


def tuning_scenes():
    """(name, builder, seeds)"""
    for name in conversations.SCENES:
        seeds = {"random": range(1000, 1050), "at once": range(1100, 1130), "long table": [1000]}
        seeds |= {each: range(1000, 1012) for each in conversations.SCENES if "pair" in each}
        yield name, conversations.SCENES[name], seeds.get(name, range(1000, 1002))
    for name in everyday.SCENES:
        count = {"meeting": 1, "crowd": 12, "soft": 12, "close": 12}.get(name, 3)
        yield f"everyday {name}", partial(everyday_scene, name), range(1002, 1002 + count)
    yield from [
        ("turned", turned, range(1200, 1216)),
        ("nudged at random", nudged, range(1220, 1244)),
        ("neighbours", neighbours, range(1300, 1320)),
        ("remarks", conversations.remarks, range(1720, 1740)),
        ("roaming", roaming, range(1740, 1780)),
        ("succeeded", succeeded, range(1330, 1366)),
        ("room", in_a_room, range(1400, 1540)),
        ("synthetic", synthetic, range(1600, 1650)),
        ("pauses", pauses, range(1780, 1798)),
        ("looped", looped, range(1700, 1706)),
    ]


def clustered(recording, truth):
    """The clusters, and the mass (cluster, source + 1) of each source and of the rest."""
    found = []

    def keeping(*arguments):
        found.append(places.find_places(*arguments))
        return found[-1]

    with (
        patch.object(by_direction, "find_places", keeping),
        patch.object(by_signature, "find_places", keeping),
    ):
        heard = xsep.pipeline_for(recording).until("located").run(recording)
    fit, clusters = found[0].fit, found[0].clusters
    hop, bands = hop_for(0.032, int(recording.sample_rate)), heard.sizes["band"]
    parts = [heard.mended.values[0], *truth, recording.values[0] - truth.sum(axis=0)]
    whole, *parts = (abs(analyse_lowest(each, 2, hop, bands)) for each in parts)
    # A glimpse does not say which frame it is, so that is looked up.
    match = abs(fit.glimpses.spectra[0]).T @ (whole / (np.linalg.norm(whole, axis=0) + 1e-20))
    frames = match.argmax(axis=1)[fit.glimpses.usable()[1]]
    rows = np.searchsorted(fit.glimpses.hertz, clusters.mixture.heard.hertz)
    power = np.array(parts)[:, rows][..., frames] ** 2
    claims = clusters.mixture.claims[:, :-1]
    return clusters, np.einsum("fkn,sfn->ks", claims, power / (power.sum(axis=0) + 1e-30))


def remembered(name, build, seed, data, out):
    path = out / f"{name} {seed}.pickle"
    if not path.exists():
        scene = build(seed, data)
        moves = any(scene.attrs.get(each) for each in ("reseated", "turned", "swing", "walking"))
        moves |= name.split()[-1] in ("walking", "passing", "reseated", "succeeded")
        out.mkdir(parents=True, exist_ok=True)
        path.write_bytes(
            pickle.dumps((*clustered(scene.recording, scene.images.values[:, 0]), moves))
        )
    return pickle.loads(path.read_bytes())


def owners(mass):
    """Each row's shares, its main source, and that one's share. Noise counts for less."""
    shares = mass * np.r_[np.ones(mass.shape[1] - 1), 0.4]
    shares /= shares.sum(axis=1, keepdims=True)
    who = np.where(shares.argmax(axis=1) < mass.shape[1] - 1, shares.argmax(axis=1), -1)
    return shares, who, shares.max(axis=1)


def best_of(mass, focus, members):
    """Whether each group is the one that best stands for its source."""
    who = owners(members @ mass)[1]
    merit = members @ (mass * owners(mass)[0] ** 4 * focus[:, None])
    return (who >= 0) & (merit.argmax(axis=0)[who] == np.arange(len(who)))


def one_place(clusters, mass, moves):
    """To link the best clusters of two sources is the worst of the errors."""
    _, who, purity = owners(mass)
    real, focus = (purity > 0.55) & (who >= 0), clusters.comparison.focus
    same = who[:, None] == who
    asked = np.triu(np.outer(real, real), 1) & (~same | (clusters.gaps < 0.25) | (not moves))
    weights = np.minimum.outer(focus, focus).clip(0, 0.3) / 0.3
    best = best_of(mass, focus, np.eye(len(mass)))
    return clusters.one_place(), same, weights * asked * (1 + 2 * np.outer(best, best))


def members_of(clusters):
    odds = evidence.log_odds("place", clusters.one_place())
    return linking.linked(odds, clusters.standing, 0)


def a_source(clusters, mass, moves):
    """Each source's best place is one, and others of its places beside that one are not."""
    members = members_of(clusters)
    _, who, purity = owners(members @ mass)
    best = best_of(mass, clusters.comparison.focus, members)
    asked = (
        best
        | (who < 0)
        | (purity < (0.4 if moves else 0.85))
        | ((members * clusters.comparison.focus).max(axis=1) < 0.15)
    )
    measures = clusters.a_source(members)
    asked |= (measures["gap"] < 0.2) & (measures["takes turns"] < 0.5)
    return measures, best, asked * (1 + best * (0.3 + 1.7 * measures["voted"]))  # a miss costs most


def two_sources(clusters, mass, _):
    """A place holds two if over a fifth of it is a source with no place of its own."""
    members = members_of(clusters)
    odds = clusters.heard(members)
    members = members[odds >= min(0, odds.max())]
    shares, who, _ = owners(members @ mass)
    second = np.delete(shares, [*who, -1], axis=1).max(axis=1, initial=0)
    odds = evidence.log_odds("place", clusters.one_place())
    # To miss one is worse than to warn in vain.
    return clusters.two_sources(members, odds), second > 0.22, 2 * (second > 0.22) + (second < 0.12)


def one_person(clusters, mass, _):
    members = members_of(clusters)
    odds = clusters.heard(members)
    members = members[odds >= min(-1, odds.max())]
    _, who, purity = owners(members @ mass)
    real = (purity > 0.6) & (who >= 0)
    return clusters.one_person(members), who[:, None] == who, np.triu(np.outer(real, real), 1)


def fitted(examples):
    names = [*examples[0][0]]
    x = np.vstack(
        [np.stack([each[0][name][each[2] > 0] for name in names], 1) for each in examples]
    )
    y, w = (
        np.concatenate([each[n][each[2] > 0] for each in examples]).astype(float) for n in (1, 2)
    )
    x = np.column_stack([np.ones(len(x)), x])

    def loss(weights):
        odds, ridge = x @ weights, np.r_[0, weights[1:]] / 20
        value = w @ (np.logaddexp(0, odds) - y * odds) + ridge @ weights / 2
        return value, (w * (expit(odds) - y)) @ x + ridge

    weights = scipy.optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, method="BFGS").x
    return dict(zip(["one", *names], weights.round(2).tolist(), strict=True))


QUESTIONS = {"place": one_place, "source": a_source, "two": two_sources, "person": one_person}

if __name__ == "__main__":
    arguments = corpus.parser(__doc__, "diarization_weights").parse_args()
    warnings.simplefilter("ignore", xsep.XsepWarning)
    every = [(name, build, seed) for name, build, seeds in tuning_scenes() for seed in seeds]
    for question, ask in QUESTIONS.items():
        asked = [each for each in every if not each[0].startswith(SKIPPED.get(question, ()))]
        found = (remembered(*each, arguments.data, arguments.out) for each in asked)
        evidence.WEIGHTS[question] = fitted([ask(*each) for each in found if len(each[1])])
    print(evidence.WEIGHTS)
