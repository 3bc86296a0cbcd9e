"""Recover an MRI slice from a fifth of its Fourier samples, by sparse complex wavelet coefficients.

The slice is the magnitude image in matplotlib's sample data. The scan is simulated: the image gets
a smooth phase, as a scanner's has, and its samples get noise. It needs PyWavelets.
"""

import argparse
import gzip
from pathlib import Path

import matplotlib
import numpy as np
import pywt

from disfom import prox

SIDE, SHARE, NOISE = 256, 0.2, 0.005
PENALTY, ITERATIONS = 0.002, 40
# With this mode the transform is orthogonal, so a threshold of the coefficients is an exact step.
WAVELET, LEVELS = {"wavelet": "sym4", "mode": "periodization"}, 3


def load_slice() -> np.ndarray:
    """The slice with magnitudes up to 1, and a phase that turns slowly across it."""
    with gzip.open(Path(matplotlib.get_data_path(), "sample_data", "s1045.ima.gz")) as file:
        magnitude = np.frombuffer(file.read(), ">u2").reshape(SIDE, SIDE)
    row, column = np.ogrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    return magnitude / magnitude.max() * np.exp(1j * (2 * row + 3 * column**2))


def choose_samples(rng: np.random.Generator) -> np.ndarray:
    """A mask of the frequencies to measure. Low ones hold most of the energy, and are favoured."""
    frequency = np.fft.fftfreq(SIDE)
    odds = (0.02 + np.hypot(frequency[:, None], frequency)) ** -2
    priority = odds / rng.random(odds.shape)
    return priority > np.quantile(priority, 1 - SHARE)


def shrink(image: np.ndarray) -> np.ndarray:
    """The proximal step of the ℓ1 norm of the image's wavelet details."""
    coefficients, bands = pywt.coeffs_to_array(pywt.wavedec2(image, level=LEVELS, **WAVELET))
    weights = np.ones(coefficients.shape)
    weights[bands[0]] = 0  # The coarsest band is not sparse.
    sparse = prox.l1(coefficients, PENALTY, weights=weights)
    return pywt.waverec2(pywt.array_to_coeffs(sparse, bands, "wavedec2"), **WAVELET)


def recover(samples: np.ndarray, mask: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Runs accelerated proximal gradient steps on ½‖mask·Fx − samples‖² + PENALTY·‖Wx‖₁.

    Each step shifts the wavelets' grid at random, so that its blocks leave no trace in the image.
    """
    x = ahead = np.fft.ifft2(samples, norm="ortho")
    for k in range(ITERATIONS):
        # A gradient step of size 1 puts the measured samples in place of the image's own.
        spectrum = np.where(mask, samples, np.fft.fft2(ahead, norm="ortho"))
        shift = rng.integers(2**LEVELS, size=2)
        shifted = np.roll(np.fft.ifft2(spectrum, norm="ortho"), shift, (0, 1))
        x, previous = np.roll(shrink(shifted), -shift, (0, 1)), x
        ahead = x + k / (k + 3) * (x - previous)
    return x


def draw(truth: np.ndarray, mask: np.ndarray, estimates: dict[str, np.ndarray], path: Path) -> None:
    matplotlib.use("Agg")
    from matplotlib import pyplot

    columns = [{"Original": truth, f"Samples: {mask.mean():.0%}": np.fft.fftshift(mask)}]
    columns += [{name: x, "Its error, times 8": 8 * (x - truth)} for name, x in estimates.items()]
    figure, axes = pyplot.subplots(2, 3, figsize=(10, 7.2), layout="constrained")
    for panels, column in zip(axes.T, columns, strict=True):
        for panel, (title, image) in zip(panels, column.items(), strict=True):
            panel.imshow(np.abs(image), cmap="gray", vmin=0, vmax=1)
            panel.set_title(title)
            panel.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("build/mri.png"), help="where to save")
    plot = parser.parse_args().plot
    rng = np.random.default_rng(0)
    truth, mask = load_slice(), choose_samples(rng)
    noise = NOISE * (rng.standard_normal(mask.shape) + 1j * rng.standard_normal(mask.shape))
    samples = mask * (np.fft.fft2(truth, norm="ortho") + noise)

    estimates = {
        "Zero-filled": np.fft.ifft2(samples, norm="ortho"),
        "Recovered": recover(samples, mask, rng),
    }
    for name, x in estimates.items():
        print(f"{name}: {np.linalg.norm(x - truth) / np.linalg.norm(truth):.1%} error")
    draw(truth, mask, estimates, plot)
    print(f"Plot: {plot}")


if __name__ == "__main__":
    main()
