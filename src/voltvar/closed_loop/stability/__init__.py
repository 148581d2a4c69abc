"""Tests of the loop's stability, and what each shows.

`contraction`
    For the incremental laws on the linear model. Its eta makes a step a contraction, which proves
    convergence from any start, also with limits on the vars. With a delay, it shows only that
    each mode of the unsaturated loop decays.
`nyquist`
    For any built-in law, with its lags and the delay. It shows local stability at an operating
    point, or with every curve at its steepest.
`chatter`
    For DERs that curtail at their rating, where the slope is infinite and no bound holds. It runs
    the inverters' own step on a few samples, so it is evidence and no proof.
`screen`
    Applies `nyquist` to the many instants of a settled study. It tests the worst by an estimate of
    their gain, and infers the rest.
"""

GAIN_MARGIN = 1.5  # a loop that we design or advise stays stable with this many times its gain
