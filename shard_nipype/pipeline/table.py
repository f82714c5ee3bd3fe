"""The correction, from loading to the result. The Nipype graph and `correct` both follow it.

The values that pass between the steps:

    images, drawn_mask, mask_volume   what the user gave
    scan                              its description, as the images show it to be
    loaded, phases, pixel_weights     each run, as it was acquired
    runs, noise                       each run, ready for the fit; and the record of its noise
    acquisition                       the scan, and the grid around the head
    raw, series                       the slices; and those without the scanner's effects
    poses, weights, mask              of each shot; and the brain
    field, scanner                    the B0 field; the runs' factors and the scanner's terms
    field_check                       how that field stood up to the images
    coefficients, target, restored    the fit; as it is registered to; without floor and ringing
    variances                         what the slices leave unknown of each shell
    measurements, separated, history  what registration found; what of that is no motion; progress
"""

from dataclasses import replace

from shard_nipype.method import Method
from shard_nipype.outputs.result import RESULT
from shard_nipype.pipeline import epochs, loading, results, slices, start
from shard_nipype.pipeline.field import find_field
from shard_nipype.pipeline.shading import match_shading
from shard_nipype.pipeline.step import Stage, Step, Table
from shard_nipype.quality.expected_error import estimate_accuracy
from shard_nipype.scan import MeasuredField, Scan
from shard_nipype.settings import Settings

_FIT = "series poses weights mask coefficients"
_ITERATED = 6  # the order above which bands are so weak that the local prior's one step finds them

# fmt: off


def correction(scan: Scan, settings: Settings) -> Table:
    method, with_field = settings.method, scan.field is not None
    final = Step("final_reconstruct", epochs.reconstruct, _FIT, "coefficients",
                 {"iterations": method.final_iterations,
                  "lmax": _ITERATED if method.adapts else None})
    return [
        Step("load", loading.load, "images", "scan loaded runs phases pixel_weights",
             {"scan": scan}),
        Step("noise", slices.measure_noise, "scan runs", "noise report"),
        *(step for run in range(len(scan.runs)) for step in _on_slices(scan, run, settings)),
        Step("start", start.find_start,
             "scan runs pixel_weights noise drawn_mask mask_volume",
             "acquisition raw poses weights mask scanner history"),
        Step("field_map", start.import_field, "acquisition", "field",
             when=isinstance(scan.field, MeasuredField)),
        Step("field", find_field, "raw poses mask scanner field", "field field_check poses",
             when=with_field),
        Step("shading", match_shading, "raw poses mask scanner field", "scanner",
             when=len(scan.runs) > 1 and method.receive_field),

        *(epoch(method, index, with_field=with_field) for index in range(len(method.schedule))),

        Step("final_unwarp", epochs.unwarp, "raw poses field scanner", "series", {"compact": True}),
        # The check seldom changes a weight, so the fit does not wait for it.
        final,
        Step("final_check", epochs.check_alignment, "series poses weights mask history",
             "weights history settled"),
        replace(final, name="final_refit", unless="settled"),
        Step("final_mask", epochs.remask, "acquisition poses weights mask coefficients drawn_mask",
             "mask"),
        Step("final_restore", results.restore, f"{_FIT} field",
             "coefficients restored variances noise report"),
    ]


def _on_slices(scan: Scan, index: int, settings: Settings) -> Table:
    """What the paper does to a run before the fit."""
    run = scan.runs[index]
    shared = {"interpolation": "auto", "label": run.image.name}
    return [
        Step(f"denoise_{index + 1}", slices.denoise,
             "slices=runs" + " phase=phases" * bool(run.phase),
             "slices=runs slices=denoised noise_map=noise_maps report",
             shared | {"patch_size": settings.denoise_patch, "noise_floor": settings.noise_floor},
             when=settings.denoise_method == "mppca", run=index),
        Step(f"degibbs_{index + 1}", slices.degibbs, "slices=runs acquired=loaded",
             "slices=runs report", shared | {"method": settings.unringing_method},
             when=settings.unrings_slices, run=index),
    ]


def epoch(method: Method, index: int, *, with_field: bool) -> Stage:
    """The paper's figure: reconstruct, weigh the outliers, register, filter."""
    this = method.schedule[index]
    steps = [
        Step("unwarp", epochs.unwarp, "raw poses field scanner", "series", {"compact": True}),
        Step("reconstruct", epochs.reconstruct, _FIT, "coefficients coefficients=target",
             {"lmax": this.lmax, "for_registration": True, "iterations": this.cg_iterations}),
        Step("mask", epochs.remask, "acquisition poses weights mask coefficients drawn_mask",
             "mask", when=bool(this.remask)),
        Step("outliers", epochs.weigh_outliers, _FIT, "weights", {"local": this.local_outliers}),
        Step("field", epochs.update_field, f"{_FIT} field", "field",
             {"search": this.search_field, "refine": this.refine_field}, when=with_field),
        Step("basis", epochs.reduce_rank, "acquisition mask coefficients", "coefficients=target",
             {"ranks": this.ranks}, when=bool(this.ranks)),
        Step("register", epochs.register, "series poses weights mask coefficients=target",
             "measurements",
             {"level": this.level, "fwhm": this.fwhm, "iterations": this.lm_iterations,
              "restart": this.restart}),
        Step("filter", epochs.filter_motion,
             "acquisition measurements weights mask coefficients=target scanner field history",
             "poses separated history", {"epoch": this}),
        Step("scanner", epochs.fit_scanner,
             "acquisition measurements separated poses weights mask coefficients=target "
             "scanner field",
             "scanner field", {"epoch": this}),
    ]
    if this.optional:
        steps = [
            Step("settled", epochs.is_settled, "acquisition history", "settled", {"epoch": this}),
            *(replace(step, unless="settled") for step in steps),
        ]
    return Stage(f"epoch_{index + 1:02}", steps)


def result(scan: Scan, settings: Settings) -> Table:
    """After the `correction`: the signal on the outputs' grids, and the quality measures."""
    size, measured = settings.native_resolution, settings.output_series == "measured"
    fit = f"{_FIT} restored"
    acquired = "raw poses weights mask coefficients restored field scanner"
    return [
        Step("output_grid", results.isotropic_grid, "acquisition", "grid", {"resolution": size},
             when=bool(size)),
        Step("output_fit", results.fit_on_grid, f"{fit} grid", "fit", when=bool(size)),
        Step("output_measured", results.restore_measured, f"{acquired} grid", "measured filled",
             when=measured),
        Step("anatomy", results.align_anatomy, "acquisition mask coefficients",
             "grid=anat_grid alignment", when=bool(scan.anatomy)),
        Step("anatomy_fit", results.fit_on_grid, f"{fit} grid=anat_grid", "fit=anat_fit",
             when=bool(scan.anatomy)),
        Step("anatomy_measured", results.restore_measured, f"{acquired} grid=anat_grid",
             "measured=anat_measured filled=anat_filled", when=measured and bool(scan.anatomy)),
        Step("metrics", results.measure_motion, "acquisition poses weights", "metrics confounds"),
        # A step of its own: a node has one `in_file`, for either `raw` or `series`.
        Step("leftovers", results.find_leftovers, _FIT, "leftovers"),
        Step("assess", results.assess,
             "raw poses weights mask coefficients field scanner measurements history leftovers",
             "assessment encodings"),
        Step("signal", results.measure_signal, f"{fit} scanner noise loaded grid measured",
             "signal cnr"),
        Step("accuracy", estimate_accuracy,
             "acquisition poses mask restored variances measurements scanner grid measured",
             "accuracy"),
    ]


def files(scan: Scan) -> Table:
    """After the `result`, in the graph alone."""
    signal = "acquisition restored scanner"
    return [
        Step("images", results.write_images, f"{signal} grid fit measured", "written"),
        Step("anatomy_images", results.write_images,
             f"{signal} grid=anat_grid fit=anat_fit measured=anat_measured", "anat_written",
             {"space": scan.anatomy and scan.anatomy.space}, when=bool(scan.anatomy)),
        Step("records", results.write_records, " ".join(RESULT), "records anatomy"),
        Step("figures", results.draw_figures,
             "acquisition restored scanner noise loaded denoised noise_maps grid measured "
             "encodings field_check records", "figures"),
        Step("derivatives", results.gather_files, "records written anat_written", "derivatives"),
    ]
