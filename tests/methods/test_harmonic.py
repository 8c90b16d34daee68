import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsep
from pipelines import corpus
from pipelines import harmonic as simulations
from tests.benchmarks.harmonic import decision_directed, full_pink
from xsep import XsepError, scenes
from xsep.methods import harmonic
from xsep.methods.harmonic.kalman import smooth_states
from xsep.methods.harmonic.segments import segments, spans
from xsep.metrics import improvement, si_sdr
from xsep.metrics.harmonic import precision, spectrum_distortion
from xsep.scenes.signals import unit_power

RATE = 8000
both_forms = pytest.mark.parametrize("refine", [True, False])


def run(samples, rate=RATE, **options):
    return harmonic.pipeline(**options).run(xsep.from_numpy(samples, rate))


def tone(f0, duration=1.0, rate=RATE, modulation=5):
    seconds = np.arange(round(duration * rate)) / rate
    wave = sum(np.sin(2 * np.pi * n * f0 * seconds + n * n) / n for n in range(1, 7))
    return unit_power(wave * (1 + 0.3 * np.sin(2 * np.pi * modulation * seconds)))


def hiss(length, rate, low, high):
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=length))
    frequency = np.fft.rfftfreq(length, 1 / rate)
    return unit_power(np.fft.irfft(spectrum * ((frequency > low) & (frequency < high)), length))


@pytest.mark.parametrize("name", simulations.PAPER)
def test_the_papers_gains_are_reached_and_each_constraint_helps(name):
    harmonics, *published = simulations.PAPER[name]
    pair, conditions = simulations.simulation(name, 10, 0), simulations.conditions(harmonics)
    full, kalman, comb, nothing = (
        np.array(simulations.scores(pipeline, *pair)[:2]) * [1, -1]
        for pipeline in list(conditions.values())[:4]
    )
    assert (full - nothing > published).all()
    assert full[0] > kalman[0] > comb[0] > nothing[0]


@pytest.mark.parametrize("name", ["synthetic", "female_axb", "trumpet"])
def test_the_default_beats_a_wiener_filter_that_knows_the_noise(name, request):
    real = name != "synthetic"
    sound = (
        corpus.clip(name, 16000, 4, request.getfixturevalue("data"))
        if real
        else scenes.voice(4, 16000)
    )
    noise = scenes.pink_noise(4, 16000)
    ours = improvement(run(sound + noise, 16000).sources, sound, sound + noise)
    peer = improvement(decision_directed(sound + noise, noise, 1024, 0.95), sound, sound + noise)
    assert ours > max(7, peer + 1)


def test_rumble_and_an_offset_are_left_out():
    voice = scenes.voice(3, RATE)
    assert si_sdr(run(voice + full_pink(len(voice), 0) + 1).sources[0], voice) > 9


@pytest.mark.parametrize(("rate", "band"), [(16000, (4000, 7000)), (44100, (5000, 14000))])
def test_consonants_are_kept_beside_a_vowel_only(rate, band):
    consonant = 0.5 * hiss(rate // 10, rate, *band)
    pause = np.zeros(rate)
    sound = np.concatenate([pause, consonant, tone(150, 0.4, rate), pause, consonant, pause])
    noisy = sound + 0.3 * scenes.pink_noise(len(sound) / rate, rate)
    found = run(noisy, rate).sources.values[0]
    near, far = (found[at : at + len(consonant)] for at in (rate, round(2.5 * rate)))
    assert np.std(near - consonant) < 0.4 * np.std(consonant)
    assert np.std(far) < 0.01 * np.std(consonant)


def test_a_bang_is_turned_down():
    voice, bang = scenes.voice(3, RATE), np.zeros(3 * RATE)
    bang[RATE : RATE + 200] = 10 * hiss(200, RATE, 600, 3000)
    result = run(voice + bang + 0.5 * scenes.pink_noise(3, RATE))
    before, after = (np.std((result[n][0] - voice)[bang != 0]) for n in ("sounds", "sources"))
    assert 20 * np.log10(before / after) > 3


def test_a_clean_voice_comes_through():
    voice = scenes.voice(2, 22050)
    assert si_sdr(run(voice, 22050).sources[0], voice) > 30


@both_forms
def test_a_second_source_comes_from_what_the_first_leaves(refine):
    sounds = [tone(170), 0.6 * tone(277, modulation=8)]
    assert (si_sdr(run(sum(sounds), sources=2, refine=refine).sources, sounds) > 10).all()


def test_one_source_leaves_a_second_tone_in_the_residual():
    sounds = [tone(170), 0.6 * tone(277, modulation=8)]
    result = run(sum(sounds))
    assert (si_sdr([result.sources[0], result.residual], sounds) > 10).all()


def test_sources_keep_their_identity_when_the_louder_one_changes():
    swell = np.linspace(0.3, 1.5, 16 * RATE)
    sounds = [tone(170, 16) * swell, tone(277, 16, modulation=8) * swell[::-1]]
    assert (improvement(run(sum(sounds), sources=2).sources, sounds, sum(sounds)) > 10).all()


@both_forms
def test_given_pitches_choose_the_sources_and_their_order(refine):
    sounds = [0.6 * tone(277, modulation=8), tone(170)]
    assert (si_sdr(run(sum(sounds), f0=[277, 170], refine=refine).sources, sounds) > 10).all()
    assert si_sdr(run(sum(sounds), f0=277, refine=refine).sources[0], sounds[0]) > 10


def test_a_given_contour_is_read_in_the_recordings_own_seconds():
    contour = xr.DataArray([np.nan, 100, 200, 0], {"time": [1.0, 1.2, 1.6, 1.8]})
    later = xsep.from_numpy(tone(150, 2), RATE).sel(time=slice(1, 2))
    f0 = harmonic.pipeline(f0=contour).until("f0").run(later).f0[0]
    found = f0.sel(frame=[1.04, 1.16, 1.4, 1.64, 1.76], method="nearest")
    np.testing.assert_allclose(found, [0, 100, 150, 200, 0], atol=0.1)


@both_forms
def test_lazy_input_computes_nothing_and_equals_eager(refine):
    mixture = scenes.voice(15.3, RATE) + tone(330, 15.3) + 0.3 * scenes.pink_noise(15.3, RATE)
    recording = xsep.from_numpy(mixture, RATE)
    pipeline = harmonic.pipeline(sources=2 if refine else 1, refine=refine)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed while building")):
        lazy = pipeline.run(recording.chunk(time=33333))
    eager = pipeline.run(recording)
    np.testing.assert_array_equal(lazy.sources.compute(scheduler="sync"), eager.sources)
    np.testing.assert_allclose(eager.sources.sum("source") + eager.residual, mixture, atol=1e-5)


@both_forms
def test_blocks_join_without_a_seam(refine):
    sound = tone(173.3, 15.1)
    error = run(sound, refine=refine).sources.values[0] - sound
    assert abs(error[RATE:-RATE]).max() < 0.1


@both_forms
@settings(max_examples=4)
@given(st.integers(1, 3000), st.sampled_from([4000, 11025, 48000]), st.sampled_from([0, 1e-6, 3e4]))
def test_any_length_rate_and_level_gives_finite_audio(refine, length, rate, level):
    result = run(level * tone(200, 1, rate)[:length], rate, sources=2, refine=refine)
    assert result.sources.shape == (2, length)
    assert all(np.isfinite(variable).all() for variable in result.data_vars.values())


@both_forms
def test_no_pitch_gives_an_empty_source(refine):
    assert not run(scenes.pink_noise(2, RATE), refine=refine).sources.any()


def test_a_band_that_starts_early_is_not_grouped():
    seconds = np.arange(2 * RATE) / RATE
    samples = tone(200, 2) * (seconds > 1) + np.sin(2 * np.pi * 1600 * seconds) * (seconds > 0.85)
    contour = xr.DataArray([0, 200], {"time": [0.99, 1.01]})
    pipeline = harmonic.pipeline(f0=contour, refine=False).until("synchrony")
    found = pipeline.run(xsep.from_numpy(samples, RATE))
    found = found.sel(band=[600, 1600], frame=1.3, method="nearest")
    np.testing.assert_allclose(found.onset_lag, [0, -0.15], atol=0.03)
    assert found.synchronous.values.tolist() == [True, False]


def test_segments_are_as_long_as_the_deviation_allows():
    f0 = harmonic.pipeline().until("f0").run(xsep.from_numpy(scenes.voice(0.9, RATE), RATE)).f0[0]
    pieces = spans(segments(f0).segment_start.values)
    assert all(f0.values[piece].std() <= 1 for piece in pieces)
    assert all(f0.values[piece.start : piece.stop + 1].std() > 1 for piece in pieces[:-1])


def test_the_sound_and_the_rest_add_up_to_each_partial():
    result = run(tone(200) + scenes.pink_noise(1, RATE), refine=False)
    rest = result.other_amplitude * np.exp(1j * result.phase_difference)
    total = (result.envelope + rest) * np.exp(1j * result.input_phase)
    np.testing.assert_allclose(total, result.partials, atol=1e-5)
    assert (abs(result.envelope - result.kalman_amplitude) <= result.kalman_error + 1e-6).all()


@given(st.integers(0, 999), st.floats(0.1, 0.95))
def test_the_kalman_smoother_is_the_gaussian_posterior(seed, pole):
    random = np.random.default_rng(seed)
    observed = random.normal(size=12) + 1j * random.normal(size=12)
    drive, noise = random.uniform(0.1, 2, (2, 12))
    whiten = np.eye(12) - 2 * pole * np.eye(12, k=-1) + pole**2 * np.eye(12, k=-2)
    covariance = np.linalg.inv(whiten.T / drive @ whiten + np.diag(1 / noise))
    means, variances = smooth_states(observed[None], drive[None], noise[None], pole)
    np.testing.assert_allclose(means[0], covariance @ (observed / noise), atol=1e-9)
    np.testing.assert_allclose(variances[0], np.diag(covariance), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f0": 5}, "from 30 to 4000 Hz"),
        ({"f0": np.nan}, "from 30 to 4000 Hz"),
        ({"f0": "high"}, "number of Hz"),
        ({"f0": []}, "at least one value"),
        ({"f0": np.full(100, 200)}, "DataArray along time"),
        ({"f0": xr.DataArray([200, 210])}, "time or frame coordinate"),
        ({"f0": [200, 300], "sources": 1}, "2 values of f0"),
        ({"sources": 0}, "sources, not 0"),
    ],
)
def test_bad_settings_name_their_cause(options, message):
    with pytest.raises(XsepError, match=message):
        harmonic.pipeline(**options)


@pytest.mark.parametrize("measure", [precision, spectrum_distortion])
def test_the_measures_refuse_what_they_cannot_score(measure):
    with pytest.raises(XsepError, match="silent"):
        measure(np.ones(100), np.zeros(100), RATE)
    with pytest.raises(XsepError, match="one length"):
        measure(np.ones(100), np.ones(99), RATE)
