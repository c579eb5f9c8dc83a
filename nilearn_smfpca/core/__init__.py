"""The method, on arrays.

The paper is in four files: ``algorithm`` finds one component (Algorithm 1), ``decompose`` one
after another, ``variance`` what they explain, and ``choosing/criteria`` their lambda, which is
called alpha here. ``model`` scores new samples.
"""
