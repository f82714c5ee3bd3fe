"""A job is the same job on any node: in its file, its fingerprint, and inside an image."""

import datetime
import os
import platform
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from bids_files import AFFINE, add_run, scan_of
from scipy.spatial.transform import Rotation

from shard_nipype.cluster import batch
from shard_nipype.cluster.job import Job
from shard_nipype.cluster.job_files import job_to_json, read_job
from shard_nipype.errors import InputError
from shard_nipype.outputs.publish import publish
from shard_nipype.provenance import Fingerprint
from shard_nipype.scan import EstimatedField, MeasuredField, Supplied
from shard_nipype.settings import Settings


@pytest.fixture
def job(tmp_path):
    oblique = np.eye(4)
    oblique[:3, :3] = Rotation.from_rotvec([0.1, 0.2, 0.3]).as_matrix()
    scan = scan_of(add_run(tmp_path / "bids", affine=oblique @ AFFINE))
    return Job(scan, Settings(), tmp_path / "the lab's $out", tmp_path / "work")


def through_json(job, folder):
    (folder / "job.json").write_text(job_to_json(job))
    return read_job(folder / "job.json")


def with_directions_moved(job, by):
    (run,) = job.scan.runs
    moved = tuple(tuple(x + by for x in direction) for direction in run.directions)
    return replace(job, scan=replace(job.scan, runs=(replace(run, directions=moved),)))


def written(job, cluster=None):
    job = replace(job, slurm_name=batch.slurm_name(job))
    batch.write_job(job, cluster or batch.Cluster())
    return job


def test_every_kind_of_field_comes_back_as_it_was(job, tmp_path):
    odd = Path(os.fsdecode(b"/caf\xe9/r\xc3\xa9sults"))
    priors = Supplied(slice_weights=(1.0, 0.1 + 0.2), motion=((1e-300,) * 6,), voxel_weights=odd)
    for field in (
        None,
        EstimatedField(),
        EstimatedField(job.scan.runs, nominal=True),
        MeasuredField("phasediff", (odd, Path("b.nii")), echo_times=(0.004, 0.007), volume=0),
    ):
        scan = replace(job.scan, field=field, supplied=priors, warnings=(f"{odd}: Hm.",))
        given = replace(job, scan=scan, command=f"shard-bids {odd}")
        assert through_json(given, tmp_path) == given


@pytest.mark.parametrize(
    "settings",
    [
        {"preset": "paper", "slice_order": "ascending", "slice_profile": "1,2,1", "lmax": "0,2"},
        {"preset": "dhcp", "interrupted": False, "slice_order": "3,2", "ignore": "phase"},
        {"slice_order": Path("ascending"), "slice_weights": Path("2"), "mask": "{name}.nii"},
        {"fallback_total_readout_time": "estimated", "method": {"epochs": [{"lmax": 2}]}},
        {"metadata": [{"run": 1, "pe_scheme": [[0, 1, 0, 0.05]], "EchoTime": 0.1}]},
    ],
)
def test_settings_come_back_as_they_were(job, tmp_path, settings):
    given = replace(job, settings=Settings(**settings))
    back = through_json(given, tmp_path)
    assert back == given
    assert back.fingerprint() == given.fingerprint()


def test_values_of_a_looser_type_keep_the_fingerprint(job, tmp_path):
    run = replace(job.scan.runs[0], thickness=2, slice_axis=np.int64(2), timed=np.True_)
    settings = Settings(metadata=[{"AcquisitionTime": datetime.time(10)}])
    given = replace(job, scan=replace(job.scan, runs=(run,)), settings=settings)
    assert through_json(given, tmp_path).fingerprint() == given.fingerprint()


@pytest.mark.parametrize("content", [b"\x80\x04K\x01.", b"[]", b"{}", b'{"code_ver'])
def test_a_file_that_holds_no_job(tmp_path, content):
    (tmp_path / "job.json").write_bytes(content)
    with pytest.raises(InputError, match="not a valid job file"):
        read_job(tmp_path / "job.json")


def test_another_processors_rounding_changes_neither_result_nor_job(job):
    publish(job.out_dir, job.name, job.fingerprint(), {})
    name = written(job).slurm_name
    for by, same in ((2e-16, True), (-1e-7, True), (1e-4, False)):
        other = with_directions_moved(job, by)
        assert (other.is_up_to_date(), batch.slurm_name(other) == name) == (same, same)
    assert not replace(job, settings=Settings(b0_threshold=100 + 1e-9)).is_up_to_date()


def test_numbers_anywhere_in_a_description_are_compared_not_hashed():
    @dataclass
    class Later:
        table: dict

    def of(number):
        return Fingerprint.of((Later({"a": np.array([[number, np.nan]])}), "text"))

    for edge in (0.0, 0.5, 0.1234565, 100.00005):
        assert of(np.nextafter(edge, -1)).matches(of(np.nextafter(edge, 1000)))
        assert not of(edge).matches(of(edge + 1e-3))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 kernels of OpenBLAS")
def test_a_scan_planned_with_other_blas_kernels_is_up_to_date(job):
    publish(job.out_dir, job.name, job.fingerprint(), {})
    script = """if True:
        import sys, pathlib, bids_files
        from shard_nipype.cluster.job import Job, Settings
        image, out = map(pathlib.Path, sys.argv[1:])
        print(Job(bids_files.scan_of(image), Settings(), out, out).is_up_to_date())"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script, job.scan.runs[0].image, job.out_dir],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"OPENBLAS_CORETYPE": "Nehalem"},  # no fused multiply-add
    )
    assert printed.split() == [b"True"]


# As the user guide has it: --cleanenv drops the host's variables, and what is bound must exist.
APPTAINER = """#!/bin/bash
printf "%s\\n" "$@" >"${0%/*}/arguments"
until [[ $1 = *.sif ]]; do
    if [[ $1 = *:r[ow] ]]; then bind=${1#--bind=}; [[ -e ${bind%%:*} ]] || exit 255; fi
    shift
done
shift
exec env -i PATH="${0%/*}:/usr/bin:/bin" "$@"
"""


@pytest.mark.parametrize("shell", ["/bin/sh", "/bin/bash"])
@pytest.mark.parametrize("cache", [None, "node's $cache", "a,b"])
def test_the_allocation_and_the_kernel_cache_reach_the_image(job, tmp_path, shell, cache):
    for name, text in (("apptainer", APPTAINER), ("python", "#!/bin/sh\nexec env")):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    job = written(job, batch.Cluster(("-c", "3"), image=tmp_path / "shard.sif"))
    allocation = {"SLURM_CPUS_PER_TASK": "3", "SLURM_MEM_PER_CPU": "2000"}
    host = allocation | {"PATH": f"{tmp_path}:/usr/bin:/bin", "PYTHONPATH": "/host"}
    host |= {"NUMBA_CACHE_DIR": str(tmp_path / cache)} if cache else {}
    printed = subprocess.check_output([shell, batch.script_file(job)], env=host, text=True)

    inside = dict(line.split("=", 1) for line in printed.splitlines() if "=" in line)
    assert {name: inside[name] for name in inside if name.startswith("SLURM")} == allocation
    assert "PYTHONPATH" not in inside
    usable = tmp_path / cache if cache and "," not in cache else None
    assert inside.get("NUMBA_CACHE_DIR") == (usable and str(usable))
    arguments = (tmp_path / "arguments").read_text().splitlines()
    assert (f"--bind={usable}:{usable}:rw" in arguments) == bool(usable)
    assert arguments[-1] == "--all-cores"
