"""The sources of a recording whose geometry is unknown, told apart by gain and TDOA."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from xsep.core import blocks
from xsep.core.given_sources import azimuth_labels, checked_sources
from xsep.core.labels import Labels, source_axis
from xsep.core.limits import MAX_SOURCES
from xsep.core.variables import VARIABLES
from xsep.doa import delay_paths
from xsep.doa.direct_path import signature
from xsep.doa.tdoa import delay_points, gain_points
from xsep.doa.tdoa_clustering import gather_signatures
from xsep.receivers.steering import delayed
from xsep.receivers.whitening import unit
from xsep.refine.diarization import labelling
from xsep.refine.diarization.glimpses import Glimpses
from xsep.refine.diarization.people import Company, Stay, company_of, people_of
from xsep.refine.diarization.places import CERTAIN, Places, Proposals, Thresholds, find_places

_MOST_PROPOSED = 16
_LEAST_REACH = 1e-4  # seconds; delays under this are those of coincident microphones
_WALKS_REACH = 4.5e-4  # and the least within which walks are looked for
_WALKS_BAND = 300.0  # Hz, above which they are
_WALKS_LENGTH = 3.0, 180  # seconds; in a longer recording, glimpses are too few to follow one
_SHARE_ODDS = 40.0  # from the share that a path adds to the log odds that it is a source


def identify(
    survey: xr.Dataset,
    *,
    sources: int | None = None,
    turns: xr.Dataset | None = None,
    **thresholds: float,
) -> xr.Dataset:
    """Each source's `mic_gain` and `mic_delay` (source, mic), its places, and when it is `present`.

    `azimuth` is NaN. Two channels also get `level_difference` and `delay`, both positive for a
    source on the left, and their sources come from right to left, or in the order of `turns`.
    If anybody walks past a spaced pair, `delay_track` follows everybody; else it is NaN.
    `thresholds` are those of `Thresholds`.
    """
    survey = labelling.glimpsed(survey)
    names, table = labelling.turn_table(turns, survey)
    count = checked_sources(len(names) or sources, None)[0]

    def labels(count: int) -> dict[str, Labels]:
        source = source_axis(count)
        shared = labelling.shared_labels(survey, count, labelling.duration_of(survey))
        second = shared["seat"].axes[1]
        return {
            "mic_gain": Labels("gain", "1", (source, survey.mic)),
            "mic_delay": Labels("delay", "s", (source, survey.mic)),
            "present": Labels("heard in the block", "1", (source, survey.block), bool),
            "delay_track": Labels("second microphone's delay, on a walk", "s", (source, second)),
            **shared,
        }

    inputs = [
        (survey.candidate_gain, "cue block candidate mic"),
        (survey.candidate_delay, "cue block candidate mic"),
        (survey.candidate_strength, "cue block candidate"),
    ]
    describe = partial(_describe, count=count, turns=table, limits=Thresholds.of(thresholds))
    located = labelling.decide(describe, inputs, labels, survey, count)
    count = located.sizes["source"]
    located["azimuth"] = azimuth_labels(count).attach(np.full(count, np.nan))
    if survey.sizes["mic"] == 2:
        left, right = (located[["mic_gain", "mic_delay"]].isel(mic=m, drop=True) for m in (0, 1))
        level = 20 * np.log10((abs(left.mic_gain) + 1e-3) / (abs(right.mic_gain) + 1e-3))
        located["level_difference"] = level.assign_attrs(VARIABLES["level_difference"].attrs)
        delay = right.mic_delay - left.mic_delay
        located["delay"] = delay.assign_attrs(VARIABLES["delay"].attrs)
    return labelling.with_turns(located, names, table)


def _describe(
    glimpses: Glimpses,
    *candidates: np.ndarray,
    count: int | None,
    turns: np.ndarray | None,
    limits: Thresholds,
) -> dict[str, Any]:
    gains, delays, heard, found, spaced = gather_signatures(*candidates, count=count)
    column = np.minimum(np.arange(glimpses.duration) // blocks.BLOCK_SECONDS, heard.shape[1] - 1)
    heard, found = heard[:, column.astype(int)], min(found, _MOST_PROPOSED)
    tried, named = min(max(found + 1, count or 0), len(gains)), (count or 0) * (turns is not None)

    def waves(hertz: np.ndarray, mics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steering = (gains[:tried] * delayed(hertz, delays[:tried]))[..., mics]
        around = steering.swapaxes(1, 2) @ steering.conj() / max(tried, 1)
        return steering, 0.5 * around + 0.03 * np.eye(len(mics)) / len(mics)

    def unlearned(index: int) -> Stay:
        return Stay(
            (gains[index], delays[index]), 1.0 * heard[index], heard[index], 1 / (1 + index)
        )

    def place(places: Places, stays: list[Stay]) -> None:
        clusters = places.clusters
        for stay, member in zip(stays, places.members, strict=True):
            main = (member * clusters.clarity.sum(axis=1)).argmax()
            stay.where = signature(places.cluster_waves[main], clusters.mixture.heard.hertz)
            proposals = np.flatnonzero(np.r_[member, False][places.cluster_of[:tried]])
            if len(proposals) and not spaced and not named:  # panned gains may have either sign
                stay.where = gains[proposals[0]], delays[proposals[0]]

    places = find_places(
        glimpses, Proposals(waves, _points, named, found, tried), limits, count or 0, turns
    )
    if places is None:
        company = Company.of([unlearned(index) for index in range(max(found, named))])
    else:
        company = company_of(places, place, _with_walks if gains.shape[1] == 2 else None)
    people = people_of(company, named, count, limits)[: count or MAX_SOURCES]
    while len(people) < (count or 0):  # asked for, with no sign of it
        spare = unlearned(len(people))
        spare.present = np.full(glimpses.duration, places is None)
        spare.odds = 0.0 if places is None else -np.inf
        people, company = [*people, [len(company.stays)]], company.plus([spare])

    def loudest(person: list[int]) -> tuple[np.ndarray, np.ndarray]:
        stay = max((company.stays[each] for each in person), key=lambda stay: stay.power)
        if isinstance(stay.where, tuple):
            return stay.where
        return np.full(2, 0.5**0.5), np.array([0, np.average(stay.where, 0, stay.evidence + 1e-9)])

    if not named:
        people.sort(key=lambda p: np.diff(loudest(p)[1])[0])
    if not named and not spaced:
        people.sort(key=lambda p: abs(loudest(p)[0][0]))
    mains = np.reshape([loudest(each) for each in people], (len(people), 2, gains.shape[1]))
    present = [np.any([company.stays[s].present for s in each], axis=0) for each in people]
    by_block = np.reshape(present, (len(people), len(column))) @ (
        column[:, None] == np.arange(candidates[2].shape[1])
    )
    by_block = by_block.astype(bool) | ((places is None) & ~by_block.any(axis=1, keepdims=True))
    described = {"mic_gain": mains[:, 0], "mic_delay": mains[:, 1], "present": by_block}
    wheres = [company.stays[person[0]].where for person in people]
    if walks := [each for each in wheres if not isinstance(each, tuple)]:
        described["delay_track"] = [
            np.nan * walks[0] if isinstance(each, tuple) else each for each in wheres
        ]
    return described | labelling.shared_values(company, people, glimpses, limits, [])


def _with_walks(company: Company) -> Company:
    """If anybody walks past a spaced pair, everybody has a path of delays in place of a place."""
    places, likeliest = company.places, max([each.odds for each in company.stays], default=0)
    delays = [abs(each.where[1][1]) for each in company.stays if each.odds >= min(0, likeliest)]
    if not places or len(places.fit.mics) < 2 or max(delays, default=0) < _LEAST_REACH / 2:
        return company
    heard, seconds = places.clusters.mixture.heard, places.fit.seconds
    if seconds[-1] < _WALKS_LENGTH[0] or places.fit.glimpses.duration > _WALKS_LENGTH[1]:
        return company
    grid = np.linspace(-1, 1, delay_paths.DELAYS) * max(_WALKS_REACH, 1.1 * max(delays))
    bands = heard.hertz >= _WALKS_BAND
    waves = delayed(heard.hertz[bands], np.outer(grid, [0, 1])) @ heard.whiten[bands].swapaxes(1, 2)
    z = heard.z[bands, 0] + 1j * heard.z[bands, 1]
    nearness = np.empty((len(grid), len(z), len(seconds)), np.float32)
    for band, each in enumerate(unit(waves).conj()):
        nearness[:, band] = abs(each @ z[band]) ** 2
    paths = delay_paths.find_paths(nearness, heard.weight[bands], seconds)
    if not paths:
        return company

    def by_second(values: np.ndarray) -> np.ndarray:
        middles = (np.arange(places.fit.glimpses.duration) + 0.5) / delay_paths.CELL - 0.5
        return np.interp(middles, np.arange(len(values)), gaussian_filter1d(values, 1))

    for stay in company.stays:
        stay.odds = -np.inf
    present = np.ones(places.fit.glimpses.duration, bool)
    return company.plus(
        [
            Stay(by_second(grid[delay]), by_second(evidence), present, evidence.mean(), odds)
            for delay, evidence, share in paths
            for odds in [min(CERTAIN, _SHARE_ODDS * (share - delay_paths.NEEDED))]
        ]
    )


def _points(clusters: np.ndarray, hertz: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Delays in units of the array's reach, beside gains."""
    gains, delays = np.swapaxes([signature(each, hertz) for each in clusters], 0, 1)
    points = delay_points(delays)
    lengths = np.linalg.norm(points, axis=1)
    reach = np.quantile(lengths, 0.8, weights=weights + 1e-30, method="inverted_cdf")
    return np.hstack([points / max(reach, _LEAST_REACH), gain_points(gains)])
