"""The trust benchmark's families. Each is a function that draws n problems."""

from .events import close_roots, fast_event, low_level_event, peak_event, thrown_to_a_ceiling
from .gradients import capacity_gradient, relaxation_gradient, resting_oscillator_gradient
from .jumps import (
    bouncing_ball,
    bouncing_ball_gradient,
    infusions,
    infusions_gradient,
    neuron,
    neuron_gradient,
    oral_doses,
    oral_doses_gradient,
    thermostat,
    thermostat_gradient,
)
from .ordinary import (
    coupled_oscillators,
    damped_spring,
    depletion,
    dying_stiff_spiral,
    filling_chain,
    reset_clock,
    spreading_front,
    symmetric_pair,
    travelling_pulse,
    washout,
    wave_packet,
)
from .rough import interpolated_rate, jump, kink, rectified, rounded_kink, saturation, steep_switch
from .seeds import (
    activator_and_inhibitor,
    epidemic,
    flutter_beside_a_wave,
    hopf_seed,
    leaving_an_equilibrium,
    logistic_seed,
    regrowth,
    rising_swings,
    saddle_seed,
    slow_start,
)
from .smooth import (
    bump,
    chain,
    dense_beats,
    dense_chirp,
    dense_spiral,
    forced_oscillator,
    near_a_pole,
    orbit,
    pulsing_rate,
    spiral,
)
from .stiff import (
    algebraic_circle,
    dense_stiff_relaxation,
    fast_exchange,
    fast_spiral_seed,
    ignition,
    late_stiffness,
    ripple,
    slaved_square,
    stiff_gradient,
    stiff_relaxation,
    stiff_spring,
    stiff_threshold,
    tipping,
)

TUNED = [
    *(spiral, dense_spiral, pulsing_rate, forced_oscillator, near_a_pole, logistic_seed, regrowth),
    *(kink, jump, interpolated_rate, peak_event, low_level_event, relaxation_gradient),
    *(hopf_seed, saddle_seed, leaving_an_equilibrium, slow_start, orbit, bump, dense_chirp),
    *(saturation, close_roots, fast_event, resting_oscillator_gradient),
    *(epidemic, rising_swings, thrown_to_a_ceiling),
    *(stiff_relaxation, dense_stiff_relaxation, slaved_square, ignition, tipping, ripple),
    *(fast_spiral_seed, late_stiffness, algebraic_circle, stiff_gradient),
    *(neuron, neuron_gradient, bouncing_ball, bouncing_ball_gradient),
    *(oral_doses, oral_doses_gradient, infusions, infusions_gradient),
    *(rounded_kink, steep_switch, activator_and_inhibitor, depletion),
]

# No rule or constant of the solver was changed for the sake of these.
HELD_OUT = [
    chain,
    dense_beats,
    rectified,
    capacity_gradient,
    stiff_spring,
    fast_exchange,
    stiff_threshold,
    thermostat,
    thermostat_gradient,
    flutter_beside_a_wave,
]

# Something grows from far below the tolerance in these, so the guards must cost steps.
SEEDED = [
    *(logistic_seed, regrowth, hopf_seed, saddle_seed, leaving_an_equilibrium, slow_start),
    *(epidemic, rising_swings, activator_and_inhibitor, flutter_beside_a_wave),
    *(ignition, tipping, fast_spiral_seed),
]

WITH_JUMPS = [bouncing_ball, neuron, oral_doses, infusions, thermostat]

ORDINARY = [
    damped_spring,
    travelling_pulse,
    wave_packet,
    spreading_front,
    filling_chain,
    washout,
    dying_stiff_spiral,
    symmetric_pair,
    coupled_oscillators,
    reset_clock,
]
