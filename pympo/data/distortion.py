"""Turning a clip of speech into one of another speaker, room and microphone, at random."""

import numpy as np

_SPEEDS = 0.7, 1.35  # which change the pitch too, by up to half an octave
_SIGNAL_TO_NOISE = 10, 50  # in decibels
_PEAKS = 0.03, 1.0


def distorted(samples: np.ndarray, rate: int, random: np.random.Generator) -> np.ndarray:
    """The clip (samples,) at another speed, with other overtones, echo, band, noise and volume."""
    import soxr

    x = soxr.resample(samples, rate * _log_uniform(random, *_SPEEDS), rate)
    if not x.any():
        return x
    # Rectifying adds overtones. Without them, a telephone's clips would leave the top bands silent.
    overtones = _filtered(np.abs(x), rate, [0, 3_000, 4_000, rate / 2], [-60, -20, 0, 0])
    x = x + overtones * _log_uniform(random, 0.05, 2)
    if random.random() < 1 / 3:
        x = _reverberant(x, round(rate * random.uniform(0.1, 0.5)), random)
    frequencies = np.geomspace(100, rate / 2, 8)
    x = _filtered(x, rate, frequencies, random.normal(0, 5, 8))
    if random.random() < 1 / 4:
        edge = random.uniform(3_400, 6_000)
        x = _filtered(x, rate, [edge, 1.1 * edge], [0, -80])
    noise = _filtered(
        random.normal(size=len(x)), rate, [100, rate / 2], [0, -random.uniform(0, 30)]
    )
    x += noise * _rms(x) / _rms(noise) * 10 ** (-random.uniform(*_SIGNAL_TO_NOISE) / 20)
    return (x * _log_uniform(random, *_PEAKS) / np.abs(x).max()).astype(np.float32)


def _filtered(x: np.ndarray, rate: int, frequencies: object, decibels: object) -> np.ndarray:
    """With these gains at these frequencies, and linear ones between them."""
    size = 1 << len(x).bit_length()
    gains = np.interp(np.fft.rfftfreq(size, 1 / rate), np.array(frequencies), np.array(decibels))
    return np.fft.irfft(np.fft.rfft(x, size) * 10 ** (gains / 20))[: len(x)]


def _reverberant(x: np.ndarray, length: int, random: np.random.Generator) -> np.ndarray:
    """The room's response is noise that falls by 60 dB within `length` samples."""
    echo = random.normal(size=length) * np.geomspace(1, 1e-3, length)
    size = 1 << (len(x) + length).bit_length()
    wet = np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(echo, size))[: len(x)]
    return x + wet * random.uniform(0.2, 0.7) / np.linalg.norm(echo)


def _rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.square(x).mean()))


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
