"""What the reports cost: CPU time and page size, on made-up results with every figure present.

Run `python benchmarks/reports.py`. It needs 3 GB of memory and of temporary space.
"""

import pickle
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from report_data import make_run, write_cohort, write_result

# The grid, its spacing, and the volumes at each b-value.
SCANS = {
    "small": ((48, 56, 32), (3.3, 3.3, 4.5), {0: 6, 1000: 30, 2500: 30}),
    "dHCP-sized": ((100, 100, 64), (1.8, 1.8, 2.2), {0: 20, 400: 64, 1000: 88, 2600: 128}),
}
PRELUDE = """
import pickle, sys
from pathlib import Path
import nibabel, numpy as np, scipy.ndimage
out = Path(sys.argv[1])
job = pickle.loads((out / "job.pickle").read_bytes())
"""
SUBJECT = """
from shard_nipype.reports.figures import write_figures
from shard_nipype.reports.subject import write_subject_page
raw, corrected = (np.load(out / f"{name}.npy", mmap_mode="r") for name in ("raw", "corrected"))
encodings = {"labels": ["i", "i-", "j", "j-"], "before": raw[:4], "after": corrected[:4]}
write_figures(
    out / "sub-01/figures", job, out / job.folder, [raw],
    lambda view: view.sample(corrected, job.runs[0].stack_affine),
    denoised=[corrected], noise=[np.full(raw.shape[1:], 20.0)], encodings=encodings,
)
write_subject_page(out, "01")
"""
GROUP = """
from shard_nipype.reports.group import write_group
write_group(out, out, job)
"""


def cpu_seconds(code: str, out: Path) -> float:
    """The best of three runs, each in a new process."""
    times = []
    for _ in range(3):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run([sys.executable, "-c", code, out], check=True)
        times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return min(times)


def measure(label: str, code: str, job: object, page: Path) -> None:
    """Print the cost beyond the imports that a correction has paid for already."""
    (page.parent / "job.pickle").write_bytes(pickle.dumps(job))
    seconds = cpu_seconds(PRELUDE + code, page.parent) - cpu_seconds(PRELUDE, page.parent)
    print(f"{label:<24}{seconds:5.1f} CPU s{page.stat().st_size / 1e6:6.1f} MB", flush=True)


def measure_scan(label: str, out: Path) -> None:
    shape, spacing, counts = SCANS[label]
    run = make_run(np.repeat(list(counts), list(counts.values())), shape=shape, spacing=spacing)
    result = write_result(out, [run], steps={"Field": "estimated", "Denoising": "magnitude"})
    random = np.random.default_rng(0)
    # Noise is what makes pictures large.
    for name, series, sigma in (("raw", result.raw[0], 20), ("corrected", result.corrected, 5)):
        for volume in series:
            volume += sigma * random.standard_normal(volume.shape, np.float32)
        np.save(out / name, series)
    measure(f"{label} scan", SUBJECT, result.scan, out / "sub-01.html")


def main() -> None:
    for label in SCANS:
        with tempfile.TemporaryDirectory() as folder:
            measure_scan(label, Path(folder))
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        measure("group of 650 scans", GROUP, write_cohort(out, 650), out / "group.html")


if __name__ == "__main__":
    main()
