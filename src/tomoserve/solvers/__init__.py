"""Iterations over a projector, for NumPy and CuPy arrays alike.

A solver is an endless generator of `Step`s, one for each iteration. Whoever drives it decides when
to stop, and can continue exactly where it stopped by passing a step's `state` as `resume`.

`data` holds line integrals `[view, row, column]`, and images are attenuation `[slice, y, x]` in
1/mm. Both are float32 and on the projector's device. No solver changes its arguments.
"""
