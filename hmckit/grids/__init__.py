"""Learn the change of variables for leaves that are grids. docs/methods/grids.md has the method.

| File | Job |
|---|---|
| `plan.py` | which coordinates are grids, and which are the scalars that act on them |
| `structure.py` | which axes couple neighbouring sites, and which of those wrap around |
| `patterns.py` | the irregular vectors with which the density is probed |
| `curvature.py` | products with the Hessian, their means over bands of modes, and solves |
| `places.py` | what a layer expects of the modes at other values of the scalars |
| `refit.py` | one improvement of the layer, at one draw |
| `coarse.py` | a dense fit of the lowest modes, which a mask needs |
| `walk.py` | the steps that a chain takes between two refits |
| `learn.py` | the loop that moves the chains and refits, until both have settled |
| `worth.py` | whether a layer that nobody asked for does enough to be kept |

All of it is pure, has fixed shapes, and keeps no history of draws. The layer itself is in
`dynamics/maps/grid_layer.py`.
"""
