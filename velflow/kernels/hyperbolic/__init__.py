"""The exact velocity transform: sums and sprays along each hyperbola `t² = τ² + p·x²`.

Times are in samples. The terms used in this package are:

distance   a trace's absolute offset, over that of the widest trace
curvature  `p·x²` on the widest trace, so that `t² = τ² + curvature·distance²`
row        the part of a panel at one curvature, that is, at one velocity
strip      one SIMD vector of consecutive τ
table      a trace as the kernels read it: padded with zeros, or integrated along time
tap        one read of a table, at a different *entry* for each τ of the strip
stencil    the taps and weights of one footprint, such as the three of a triangle
batch      gathers with the same offsets, which share their stencils
"""
