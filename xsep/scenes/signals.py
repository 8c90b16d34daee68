"""Synthetic sounds of unit power, for scenes that need no recordings."""

import numpy as np

# The first three formants of /a/, /i/, /u/, /e/ and /ae/ in Hz (Peterson and Barney, 1952).
_VOWELS = np.array(
    [[730, 1090, 2440], [270, 2290, 3010], [300, 870, 2240], [530, 1840, 2480], [660, 1720, 2410]]
)
_SCALE = np.array([0, 2, 4, 5, 7, 9, 11, 12])


def voice(duration: float, sample_rate: int, *, pitch: float = 120.0, seed: int = 0) -> np.ndarray:
    """Speech-like syllables around `pitch` Hz: gliding vowels, hisses and pauses.

    >>> voice(0.5, 8000).shape
    (4000,)
    """
    random = np.random.default_rng(seed)
    signal = np.zeros(round(duration * sample_rate))
    start = round(random.uniform(0, min(0.1, duration / 4)) * sample_rate)
    while start < len(signal):
        syllable = _vowel(random, sample_rate, pitch)
        if random.random() < 0.4:
            hiss = np.diff(random.normal(size=round(0.07 * sample_rate) + 2), 2)
            syllable = np.concatenate([0.1 * hiss * np.hanning(len(hiss)), syllable])
        room = signal[start : start + len(syllable)]
        room += syllable[: len(room)] * random.uniform(0.5, 1)
        pause = random.uniform(0.15, 0.4) if random.random() < 0.25 else random.uniform(0, 0.05)
        start += len(syllable) + round(pause * sample_rate)
    return unit_power(signal)


def _vowel(random: np.random.Generator, sample_rate: int, pitch: float) -> np.ndarray:
    length = round(random.uniform(0.12, 0.3) * sample_rate)
    octaves = random.uniform(-0.2, 0.2) + random.uniform(-0.1, 0.1, 2)
    f0 = pitch * 2 ** np.linspace(octaves[0], octaves[1], length)
    numbers = np.arange(1, max(2, int(min(7500, sample_rate / 2) / f0.max()) + 1))
    partials = numbers[:, None] * f0.mean()
    formants = _VOWELS[random.integers(len(_VOWELS))] * (pitch / 120) ** 0.25
    gains = (0.04 + (1 / np.hypot(1, (partials - formants) / 90)).sum(axis=1)) / numbers**0.7
    phase = 2 * np.pi * np.cumsum(f0) / sample_rate
    offsets = random.uniform(0, 2 * np.pi, (len(numbers), 1))
    tone = gains @ np.sin(numbers[:, None] * phase + offsets)
    breath = 0.02 * random.normal(size=length)
    return (unit_power(tone) + breath) * np.hanning(length) ** 0.5


def melody(duration: float, sample_rate: int, *, pitch: float = 220.0, seed: int = 0) -> np.ndarray:
    """Plucked notes from the major scale above `pitch` Hz."""
    random = np.random.default_rng(seed)
    signal = np.zeros(round(duration * sample_rate))
    start = 0
    while start < len(signal):
        length = round(random.choice([0.2, 0.3, 0.45]) * sample_rate)
        seconds = np.arange(length) / sample_rate
        f0 = pitch * 2 ** (random.choice(_SCALE) / 12)
        numbers = np.arange(1, max(2, min(20, int(sample_rate / 2 / f0) + 1)))[:, None]
        partials = np.sin(2 * np.pi * f0 * numbers * seconds) * np.exp(-seconds * (3 + numbers))
        pluck = 0.2 * random.normal(size=length) * np.exp(-seconds / 0.01)
        fades = np.minimum(1, np.minimum(seconds, seconds[::-1]) / 0.005)
        room = signal[start : start + length]
        room += (((partials / numbers).sum(axis=0) + pluck) * fades)[: len(room)]
        start += length
    return unit_power(signal)


def pink_noise(duration: float, sample_rate: int, *, seed: int = 0) -> np.ndarray:
    """Noise with equal power in each octave above 50 Hz, and none below."""
    length = round(duration * sample_rate)
    white = np.fft.rfft(np.random.default_rng(seed).normal(size=length))
    frequency = np.fft.rfftfreq(length, 1 / sample_rate)
    slope = (frequency >= 50) / np.sqrt(np.maximum(frequency, 50))
    return unit_power(np.fft.irfft(white * slope, length))


def unit_power(signal: np.ndarray) -> np.ndarray:
    return (signal / (np.sqrt(np.mean(signal**2)) or 1)).astype(np.float32)
