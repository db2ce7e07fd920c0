"""Jobs whose inputs and results are at URLs."""

import functools
import threading
import uuid
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec

import velflow
from tests.jobs.surveys import SCAN_JOB, write_survey
from velflow.formats.segy.source import find_sources
from velflow.jobs.job import read_job
from velflow.jobs.surveys import surveys_of


def test_a_job_lives_wholly_in_an_object_store(project):
    bucket, objects = f"memory://{uuid.uuid4().hex}", fsspec.filesystem("memory")
    survey = project.folder / "raw/a.sgy"
    objects.pipe(f"{bucket}/raw/a.sgy", survey.read_bytes())
    project.write(SCAN_JOB.replace("raw/", f"{bucket}/raw/") + f"results: {bucket}/results\n")
    before = project.files()
    assert (list(project.run()), project.run()) == (["ingest", "scan"], {})
    assert project.files() == before
    assert project.run("--set", "scan.window=0.06") == {"scan": "`window` changed"}
    objects.pipe(f"{bucket}/raw/a.sgy", write_survey(survey, cmps=4).read_bytes())
    assert list(project.run()) == ["ingest", "scan"]
    assert velflow.open(f"{bucket}/results/scan.zarr").sizes["cmp"] == 4
    objects.rm(bucket, recursive=True)


def test_the_url_of_a_jobs_folder_is_not_a_pattern():
    bucket, objects = f"memory://{uuid.uuid4().hex}", fsspec.filesystem("memory")
    for folder in ("line1", "line[1]"):
        objects.pipe_file(f"{bucket}/{folder}/raw/a.sgy", b"traces")
    objects.pipe_file(f"{bucket}/line[1]/job.yaml", SCAN_JOB.encode())
    pattern = read_job(f"{bucket}/line[1]").locate("raw/*.sgy", pattern=True)
    (found,) = find_sources([pattern])
    assert found.url.endswith("/line[1]/raw/a.sgy")
    objects.pipe_file(f"{bucket}/line[1]/each.yaml", b"for_each: raw/*.sgy\nsteps: [ingest]")
    (job,) = surveys_of(read_job(f"{bucket}/line[1]/each.yaml"))
    assert job.survey.inputs == (f"{bucket}/line[1]/raw/a.sgy",)
    objects.rm(bucket, recursive=True)


def test_surveys_are_found_and_versions_kept_in_an_object_store(project):
    bucket, objects = f"memory://{uuid.uuid4().hex}", fsspec.filesystem("memory")
    project.write(f"for_each: {bucket}/raw/*\nresults: {bucket}/out\nkeep: 1\nsteps: [ingest]")
    objects.pipe(f"{bucket}/raw/north.sgy", (project.folder / "raw/a.sgy").read_bytes())
    for cmps in (2, 3, 4):
        survey = write_survey(project.folder / "raw/a.sgy", cmps=cmps)
        objects.pipe(f"{bucket}/raw/south/a.sgy", survey.read_bytes())
        assert [each["name"] for each in project.summary()["surveys"]] == ["north", "south"]
    (root,) = objects.glob(f"{bucket}/out/*/ingest.zarr.earlier/*/zarr.json")
    assert velflow.open(f"memory://{root.removesuffix('/zarr.json')}").load().sizes["cmp"] == 3
    objects.rm(bucket, recursive=True)


class Ranges(SimpleHTTPRequestHandler):
    def do_GET(self):
        with open(self.translate_path(self.path), "rb") as file:  # noqa: PTH123
            first, _, last = self.headers.get("Range", "bytes=0-")[6:].partition("-")
            data = file.read()[int(first) : int(last) + 1 if last else None]
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


def test_credentials_in_a_url_reach_no_message_and_no_file(project):
    handler = functools.partial(Ranges, directory=project.folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://me:hunter2@127.0.0.1:{server.server_port}/raw/a.sgy"
        project.write(SCAN_JOB.replace("raw/*.sgy", url))
        assert list(project.run()) == ["ingest", "scan"]
        said = project.out + project.err
        assert project.run() == {}
        server.shutdown()
    for override in (f"scan.window={url}", f"scan.input={url}", url):
        assert project.command("--json", "--set", override) != 0
        said += project.out + project.err
    written = b"".join(path.read_bytes() for path in project.files() if path != project.path)
    assert "127.0.0.1" in said and b"127.0.0.1" in written
    assert "hunter2" not in said and b"hunter2" not in written
