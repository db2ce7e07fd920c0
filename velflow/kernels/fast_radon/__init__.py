"""The fast transform: traces stretched to `T = t²`, where a hyperbola is a constant shift.

The stretch is from Yilmaz (1989), "Velocity-stack processing", and the partial stacks from Brady
(1998) and Zackay and Ofek (arXiv 1411.5373). All times are in samples. A trace's `square` is its
offset squared over the widest trace's, and a panel row's `curvature` is `p·x²` on the widest
trace, so the shift is `curvature·square`.
"""
