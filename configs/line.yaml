# A 2-D line, from SEG-Y to picks, a stack and a report, on this machine's cores:
#
#   velflow run configs/line.yaml --set inputs=/path/to/line.sgy --set results=/path/to/results
#
# Paths are relative to this file. Parameters are the commands' flags, with _ for -.
name: 2-D line
inputs: line.sgy
results: results/line # each store is STEP.zarr in here

steps:
  - ingest

  # A step reads the one step above it that makes what it needs.
  - scan:
      velocity_range: 1400:4500
      time_step: 0.008 # semblance is smooth in time, so half the samples will do

  - pick

  # `picks` names a step above, or the path of a velocity field or a pick file.
  - stack:
      picks: pick

  # Steps that write a file need its name.
  - export:
      input: pick
      output: results/line/picks.vfunc
      every: 10

  # With no `input`, a report shows every store above.
  - report:
      output: results/line/report.html
