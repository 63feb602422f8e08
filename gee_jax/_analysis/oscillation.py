"""How a method does on an undamped oscillation y' = i·ω·y. A step's phase is Δt·ω.

Two things can go wrong over many periods. The method may amplify y's error in every step, so that
it grows exponentially. Or it may damp y − ỹ, so that ε levels off while the error that y shares
with ỹ keeps growing.
"""

import math

import numpy as np

from gee_jax._methods.embedded import signal_size
from gee_jax._series import conditions
from gee_jax._series.conditions import Numbers
from gee_jax._series.stability import GROWTH_TOLERANCE, matrix_entries, spectral_radius
from gee_jax._series.trees import trees_of

# A method suits oscillations if it amplifies no error up to this phase, or four steps a period.
STABLE_PHASE = 1.5
# The amplification is tabulated from this phase on, at this many phases that are 15% apart.
_LEAST_PHASE, _PHASES = 0.02, 32
# The local error of a unit oscillation under a tolerance of 1.6e-6, which is about the default.
_DEFAULT_LOCAL_ERROR = 6e-7
# The estimate has failed once it is off by this share of the error, and y once it errs by this.
_MISFIT, _LOST = 0.5, 0.1
# Periods are counted up to this number, in this many geometric steps.
_MOST_PERIODS, _SAMPLES = 1e6, 300


def largest_growth(polynomial: np.ndarray) -> float:
    """The largest share by which an error grows in one step, for phases up to `STABLE_PHASE`."""
    phases = np.linspace(0, STABLE_PHASE, _SAMPLES)
    growth = float(spectral_radius(polynomial, 1j * phases).max()) - 1
    return 0.0 if growth <= GROWTH_TOLERANCE else growth


def amplification(polynomial: np.ndarray) -> tuple[tuple[float, float], ...]:
    """For phases at which errors grow: an error's change in a step, and its growth, as shares."""
    phases = np.geomspace(_LEAST_PHASE, STABLE_PHASE, _PHASES)
    growths = spectral_radius(polynomial, 1j * phases) - 1
    pairs = zip((2 * np.sin(phases / 2)).tolist(), growths.tolist())
    return tuple(pair for pair in pairs if pair[1] > GROWTH_TOLERANCE)


def default_phase(A: Numbers, b: Numbers, order: int) -> Numbers:
    """About the phase of the steps at the default tolerance, if y has the weights b."""
    errors = conditions.error_coefficients(b, conditions.stage_weights(A, order + 1), order + 1)
    # The embedded weights come near Δtᵖ·y⁽ᵖ⁾/p!, of which one tree remains on a linear problem.
    terms = [1 / (tree.density * tree.symmetry) for tree in trees_of(order)]
    linear_share = 1 / (math.factorial(order) * math.hypot(*terms))
    signal = linear_share * signal_size((errors @ errors) ** 0.5, order)
    return (_DEFAULT_LOCAL_ERROR / signal) ** (1 / order)


def followed_periods(polynomial: np.ndarray, phase: float) -> float:
    """For how many periods y keeps a correct digit, and ε follows its error. R is in y-ε form."""
    if not 0 < phase < math.inf:
        return 0.0
    step = matrix_entries(polynomial, np.array([1j * phase])).reshape(2, 2)
    followed = 0.0
    for periods in np.geomspace(1, _MOST_PERIODS, _SAMPLES):
        count = math.ceil(2 * np.pi * periods / phase)
        y, estimate = np.linalg.matrix_power(step, count)[:, 0]
        error = np.exp(1j * phase * count) - y
        if not (abs(error) < _LOST and abs(error - estimate) <= _MISFIT * abs(error)):
            break
        followed = float(periods)
    return followed


def rounded_periods(periods: float) -> str:
    """A count of periods to two digits, which is all that it is good for."""
    return f"{float(f'{periods:.2g}'):,.0f}"


def followed_periods_estimate(polynomial: Numbers, phase: Numbers) -> Numbers:
    """A smooth stand-in for `followed_periods`, for a method that is stable. R is in y-ỹ form.

    ỹ − y levels off at one step's worth, over the distance of one eigenvalue of R from exp(z).
    The shared error grows in each step by the distance of the other, and catches up after
    |one step's ỹ − y| / |det(exp(z)·I − R)| steps.
    """
    a, b, c, d = matrix_entries(polynomial, 1j * phase)
    exact = polynomial.__array_namespace__().exp(1j * phase.astype(complex))
    steps = abs(c + d - a - b) / abs((exact - a) * (exact - d) - b * c)
    return _MISFIT * steps * phase / (2 * np.pi)
