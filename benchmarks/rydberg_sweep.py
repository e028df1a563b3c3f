"""A sweep of 60 Rydberg atoms into the ordered phase, in µs and rad/µs. It needs only NumPy."""

import numpy as np

ATOMS, DURATION, RABI = 60, 2.0, 2 * np.pi
# The interaction of two neighbours. The blockade radius is 1.3 spacings.
BLOCKADE = 1.3**6 * RABI
# The Rabi frequency and the detuning are linear between these times.
CORNERS = np.array([0.0, 0.2, 1.8, 2.0])
VALUES = RABI * np.array([[0.0, -1.0], [1.0, -1.0], [1.0, 1.5], [0.0, 1.5]])
TIMES = np.linspace(0.2, DURATION, 10)


def controls(time):
    return [np.interp(time, CORNERS, column) for column in VALUES.T]
