# A 3-D survey on an existing Dask cluster, whose workers see the same paths as this file does.
# Start with `velflow run configs/survey-3d.yaml --dry-run`, which says how large the stores will be.
name: 3-D survey
inputs: raw/*.sgy # all the files form one survey; s3:// URLs work too
results: results/survey-3d

cluster:
  scheduler: scheduler.json # from `dask scheduler --scheduler-file`; or tcp://host:8786

steps:
  - ingest:
      key: inline,crossline
      header: [inline=189:i4, crossline=193:i4] # the standard's places; change them to suit

  # A cube at every bin would be larger than the survey, so scan supergathers on a coarser grid.
  - scan:
      every: 4x4
      supergather: 3x3
      velocity_range: 1400:5000
      time_step: 0.012

  - pick:
      smooth_cmps: 3x3 # counted on the coarser grid

  # Interpolates the picks to every bin, and refines them there.
  - residual:
      picks: pick

  - stack:
      picks: residual

  # A step that is used twice needs a name of its own.
  - export:
      name: export_velocities
      input: residual
      output: results/survey-3d/velocities.sgy
  - export:
      name: export_stack
      input: stack
      output: results/survey-3d/stack.sgy

  - report:
      input: [ingest, scan, residual, stack]
      output: results/survey-3d/report.html
