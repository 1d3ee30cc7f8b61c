"""Print the manual's comparison of the methods: python scripts/compare_methods.py

Every search is one `chunkfinder evaluate` on realistic noise and horned discs.
"""

import tempfile

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from chunkfinder.config.load import to_settings
from chunkfinder.evaluation.evaluate import evaluate
from chunkfinder.evaluation.options import Trials

BEAM = 5
TRIALS = {
    "shape": (416, 200, 200), "realisations": 3, "sources": 50, "peak": (0.3, 3),
    "width": (10, 50), "size": (0, 10), "profile": "horned", "noise_model": "realistic",
}  # fmt: skip
SMOOTHED = {"threshold.snr": 5, "grow.snr": 3}
SEARCHES = {
    "faint": {"preset": "faint"},
    "wallaby": {"preset": "wallaby"},
    "smooth-and-clip": {"filter": "smooth_and_clip", "threshold.snr": 5},
    "Hanning": {"filter": {"method": "hanning", "width": 41}, **SMOOTHED},
    "wavelet": {"filter": {"method": "wavelet", "snr": 3}, "threshold.snr": 3},
    "default": {},
}


def half_complete(snr: np.ndarray, recovered: np.ndarray) -> float:
    """The S/N at which a logistic curve in its logarithm, fitted to the outcomes, is one half."""

    def misfit(guess: np.ndarray) -> float:
        chance = expit(guess[1] * (np.log(snr) - guess[0]))
        return -np.log(np.where(recovered, chance, 1 - chance) + 1e-12).sum()

    return float(np.exp(minimize(misfit, [np.log(np.median(snr)), 5], method="Nelder-Mead").x[0]))


def cells(search: dict) -> list[str]:
    with tempfile.TemporaryDirectory() as directory:
        settings = to_settings(search | {"input.beam_fwhm": BEAM, "output.directory": directory})
        tables = evaluate(settings, Trials(**TRIALS)).tables
    injected, false = tables["injected"], tables["reliability"]["false"][0]
    snr, recovered = injected["snr_integrated"].value, injected["recovered"].value
    found = f"{recovered.sum()} of {len(injected)}"
    if recovered.mean() < 0.1:
        return [found, str(false), "", "", ""]
    ratios = injected["flux_integrated_found"].value / injected["flux_integrated"].value
    split = np.sum(injected["n_detections"] > 1)
    half = half_complete(snr, recovered)
    return [found, str(false), str(split), f"{half:.1f}", f"{np.nanmedian(ratios):.2f}"]


if __name__ == "__main__":
    print("| Search | Found | False | Split | Half are found at S/N | Flux / truth |")
    print("|---" * 6 + "|")
    for name, search in SEARCHES.items():
        print("| " + " | ".join([name, *cells(search)]) + " |", flush=True)
