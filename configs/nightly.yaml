# Nightly reprocessing of a line that is still being shot. Put it in the folder of `velflow serve`,
# or run it from cron with `velflow run nightly.yaml --json`. A night with no change costs a second.
name: Nightly reprocessing
inputs: incoming/*.sgy
time_limit: 6h # the service stops a run that takes longer; the next one resumes it

schedule:
  cron: "30 2 * * *" # minute, hour, day, month, weekday
  timezone: Europe/Oslo
  watch: false # true also runs it as soon as the inputs have changed
  settle: 10min # inputs must have stayed unchanged this long, so none is read in mid-copy

cluster:
  workers: 2

steps:
  - ingest
  - scan:
      velocity_range: 1300:4500
      time_step: 0.008
  - pick

  # Two steps above make gathers after this one, so later steps must say which they read.
  - demultiple:
      picks: pick
      velocity_range: 1300:4500
      iterations: 30

  - stack:
      input: demultiple
      picks: pick

  # The service keeps a copy with each run, and links to it from the status page.
  - report:
      title: Nightly velocities
      output: results/nightly/report.html
