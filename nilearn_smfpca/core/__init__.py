"""The method, on arrays.

The paper is in four files: ``algorithm`` finds one component (Algorithm 1), ``decompose`` one
after another, ``variance`` what they explain, and ``criteria`` their lambda, which is
called alpha here. ``components`` scores new samples.
"""
