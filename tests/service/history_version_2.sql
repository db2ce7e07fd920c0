-- A run history as format version 2 has it. Every later velflow must read this.
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    job TEXT NOT NULL,
    trigger TEXT NOT NULL,
    state TEXT NOT NULL,
    queued REAL NOT NULL,
    started REAL,
    finished REAL,
    time_limit REAL,
    pid INTEGER,
    stopping TEXT,
    error TEXT,
    steps TEXT NOT NULL DEFAULT '[]',
    reports TEXT NOT NULL DEFAULT '[]',
    warnings TEXT NOT NULL DEFAULT '[]',
    surveys TEXT NOT NULL DEFAULT '[]',
    retry INTEGER NOT NULL DEFAULT 0,
    retry_at REAL
);
CREATE INDEX runs_of_a_job ON runs (job, id);
CREATE UNIQUE INDEX one_run_at_a_time ON runs (job) WHERE state IN ('queued', 'running');
CREATE TABLE jobs (
    job TEXT PRIMARY KEY,
    schedule TEXT,
    followed_until REAL,
    inputs TEXT,
    last_success REAL,
    input_files TEXT
);
INSERT INTO runs VALUES (
    7, 'job', 'schedule', 'succeeded', 1767231000, 1767231001, 1767231040, NULL, 4242, NULL, NULL,
    '[{"name": "ingest", "step": "ingest", "output": "/data/results/job/ingest.zarr",
       "state": "done", "reason": "raw/a.sgy changed", "result": "gathers of 6 cmp",
       "estimated_bytes": null, "bytes_written": 76000, "blocks_computed": 3, "blocks_reused": 0,
       "seconds": 2.5, "progress": null, "survey": null, "notes": [], "warnings": []}]',
    '["report"]', '["scan: The axis is coarse."]', '[]', 0, NULL
);
INSERT INTO jobs VALUES ('job', '["30 2 * * *", "Europe/Oslo"]', 1767231000, NULL, 1767231040, NULL);
PRAGMA user_version = 2;
