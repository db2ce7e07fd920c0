# Many 2-D lines, left alone. Each file in lines/ is a survey of its own, with its results in
# results/lines/NAME/. Only what changed is computed, and one bad line does not stop the others.
name: Regional lines
for_each: lines/*.sgy

schedule:
  cron: "@daily"
  watch: true
  settle: 10min

# A webhook's URL, or mailtos://user:$MAIL_PASSWORD@example.org?to=geo@example.org
notify: $VELFLOW_NOTIFY

steps:
  - ingest

  # Not stored: `scan` filters each block of gathers as it reads it.
  - condition:
      bandpass: 4,8,60,80
      store: false

  - scan:
      input: condition
      velocity_range: 1300:4500

  - pick:
      keep: 7 # earlier versions, in pick.zarr.earlier/

  # With one field, it compares that with its own earlier version.
  - compare:
      warn_above: 2%
      output: moved.html

  - stack:
      input: ingest
      picks: pick

  - report:
      title: Line {name}
      output: report.html
