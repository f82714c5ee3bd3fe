"""What was done to a scan, as a paragraph for a paper.

It comes from the sidecar of the corrected series, which records the steps that ran.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from shard_nipype.steps import FIELDS, SCANNER_EFFECTS

Sidecar = dict[str, Any]

REFERENCES = {
    "Andersson et al., 2003": "Andersson JLR, Skare S, Ashburner J (2003). How to correct "
    "susceptibility distortions in spin-echo echo-planar images: application to diffusion tensor "
    "imaging. NeuroImage 20:870–888. doi:10.1016/S1053-8119(03)00336-7",
    "Christiaens et al., 2021": "Christiaens D, Cordero-Grande L, Pietsch M, Hutter J, Price AN, "
    "Hughes EJ, Vecchiato K, Deprez M, Edwards AD, Hajnal JV, Tournier J-D (2021). Scattered slice "
    "SHARD reconstruction for motion correction in multi-shell diffusion MRI. NeuroImage "
    "225:117437. doi:10.1016/j.neuroimage.2020.117437",
    "Cordero-Grande et al., 2019": "Cordero-Grande L, Christiaens D, Hutter J, Price AN, Hajnal JV "
    "(2019). Complex diffusion-weighted image estimation via matrix recovery under general noise "
    "models. NeuroImage 200:391–404. doi:10.1016/j.neuroimage.2019.06.039",
    "Gorgolewski et al., 2011": "Gorgolewski K, Burns CD, Madison C, Clark D, Halchenko YO, Waskom "
    "ML, Ghosh SS (2011). Nipype: a flexible, lightweight and extensible neuroimaging data "
    "processing framework in Python. Frontiers in Neuroinformatics 5:13. "
    "doi:10.3389/fninf.2011.00013",
    "Jezzard and Balaban, 1995": "Jezzard P, Balaban RS (1995). Correction for geometric "
    "distortion in echo planar images from B0 field variations. Magnetic Resonance in Medicine "
    "34:65–73. doi:10.1002/mrm.1910340111",
    "Kellner et al., 2016": "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing "
    "artifact removal based on local subvoxel-shifts. Magnetic Resonance in Medicine "
    "76:1574–1581. doi:10.1002/mrm.26054",
    "Veraart et al., 2016": "Veraart J, Novikov DS, Christiaens D, Ades-Aron B, Sijbers J, "
    "Fieremans E (2016). Denoising of diffusion MRI using random matrix theory. NeuroImage "
    "142:394–406. doi:10.1016/j.neuroimage.2016.08.016",
}

_FIELD_CITATIONS = {
    "map": "Jezzard and Balaban, 1995",
    "topup": "Andersson et al., 2003",
    "phasediff": "Jezzard and Balaban, 1995",
    "anatomy": "by registration along the phase-encoding axis",
    "estimated": "following Andersson et al., 2003",
}
_PRIORS = {
    "slice_weights": "prior slice weights",
    "slice_scales": "intensity factors per slice and shell",
    "voxel_weights": "prior voxel weights",
}


def listed(items: Iterable[object]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def methods_paragraph(sidecar: Sidecar) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    text = " ".join(methods_sentences(sidecar))
    return text, [reference for key, reference in REFERENCES.items() if key in text]


def methods_sentences(sidecar: Sidecar) -> list[str]:
    parts = _preparation, _motion, _reconstruction, _spaces
    return [sentence for part in parts for sentence in part(sidecar)]


def _preparation(sidecar: Sidecar) -> Iterator[str]:
    steps, runs = sidecar["Steps"], len(sidecar["RunGains"])
    version = sidecar["PipelineVersions"].get("shard-nipype", "")
    shells = listed(f"{bvalue:.0f}" for bvalue in sidecar["Shells"])
    counts = listed(sidecar["VolumesPerShell"])
    if "BValueRanges" in sidecar:
        shells = f"{sidecar['Shells'][0]:.0f} to {sidecar['Shells'][-1]:.0f}"
        counts = str(sum(sidecar["VolumesPerShell"]))
    yield (
        f"Diffusion MRI data (b = {shells} s/mm², with {counts} "
        f"volumes) were processed with {f'shard-nipype {version}'.strip()} "
        f"({sidecar['Settings']['preset']} preset), which is built on Nipype "
        "(Gorgolewski et al., 2011)."
    )
    if steps["Denoising"] != "none" and steps.get("Denoiser", "mppca") == "mppca":
        also = "; Cordero-Grande et al., 2019" if steps["Denoising"] == "complex" else ""
        yield (
            f"The {steps['Denoising']} images were denoised by Marchenko-Pastur principal "
            f"component analysis (Veraart et al., 2016{also})."
        )
    elif steps["Denoising"] != "none":
        real = "Each slice's smooth phase was removed, and its real part was kept. "
        yield (
            f"{real * (steps['Denoising'] == 'complex')}The slices were not denoised before the "
            "reconstruction. Their noise level was measured by Marchenko-Pastur principal "
            "component analysis (Veraart et al., 2016)."
        )
    if steps.get("NoiseFloor"):
        yield "The noise floor of the magnitude images was removed with that noise estimate."
    if steps.get("PartialFourier"):
        yield "The frequencies that zero-filled partial Fourier had halved were restored."
    if steps["Unringing"]:
        where = "from each shell's aligned mean " * (steps.get("Unringed") == "shell means")
        yield f"Gibbs ringing was removed {where}by local subvoxel shifts (Kellner et al., 2016)."
    if runs > 1:
        scaled = any(gain != 1 for gain in sidecar["RunGains"])
        yield f"The {runs} runs were {'matched in intensity and ' * scaled}reconstructed together."
    if steps["Mask"] == "user":
        yield "A brain mask was supplied."
    if steps["Field"] == "none":
        yield "Susceptibility distortion was not corrected."
    else:
        source, citation = FIELDS[steps["Field"]], _FIELD_CITATIONS[steps["Field"]]
        refined = " and was refined during motion correction" * steps["FieldRefined"]
        yield (
            f"Susceptibility distortion was corrected with {source} ({citation}); the field moved "
            f"with the head{refined}."
        )


def _motion(sidecar: Sidecar) -> Iterator[str]:
    steps, method = sidecar["Steps"], sidecar["Settings"]["method"]
    yield "Head motion was corrected by SHARD reconstruction (Christiaens et al., 2021)."
    if steps["Motion"] == "estimated":
        unit = "excitation" if steps["SliceLevel"] else "volume"
        epochs = f"{steps['Epochs']} epoch{'s' * (steps['Epochs'] != 1)}"
        if steps["SliceLevel"] and method["epochs"][0]["level"] == "volume":
            unit = "excitation (at first, for whole volumes)"
        if steps.get("Start") == "search":
            yield (
                "Each volume was first aligned roughly with an average of those already aligned."
            )
        reduced = "rank-reduced " * any(epoch["ranks"] for epoch in method["epochs"])
        yield (
            f"Over {epochs}, a rigid pose was estimated for every {unit} by registration to a "
            f"{reduced}prediction of its contrast."
        )
        if steps["SliceLevel"] and steps["TemporalFilter"] == "median":
            yield "Poses were filtered over time by outlier-weighted interpolation and a median."
        elif steps["SliceLevel"]:
            yield (
                "In place of the published median filter, poses were smoothed over time by a "
                "robust filter that weights each by its precision."
            )
    else:
        yield "The head's poses were supplied, not estimated."
    if steps["EddyCurrents"]:
        yield "Eddy-current distortion was estimated and corrected alongside the motion."
    if steps.get("GradientNonlinearity"):
        yield (
            "Gradient non-linearity was modelled from the vendor's coefficients, in the position "
            "of each slice and in each voxel's diffusion weighting."
        )
    estimated = (x for x in SCANNER_EFFECTS if steps.get(x) and x != "GradientNonlinearity")
    if effects := [x[0].lower() + x[1:] for x in map(SCANNER_EFFECTS.__getitem__, estimated)]:
        yield f"These effects were also estimated and corrected: {listed(effects)}."
    if steps["Weights"] == "estimated":
        robust = method["variant"] == "robust"
        approximated = (
            " (scaled by the shell's mean leverage, to approximate left-out residuals), and by a "
            "test for lost signal"
        )
        yield (
            "Outlier slices were down-weighted by a two-class Gaussian mixture model of the log "
            f"residuals in each shell{approximated * robust}."
        )
    else:
        yield "Slice weights were supplied, not estimated."
    if priors := steps.get("Priors"):
        yield f"The fit also used {listed(_PRIORS[name] for name in priors)}."
    if count := len(steps.get("MisalignedVolumes", ())):
        yield f"A final check found {count} volume{'s' * (count > 1)} still misaligned."
    if steps["LocalOutliers"]:
        yield "Artefacts confined to part of a slice were down-weighted voxel by voxel."


def _reconstruction(sidecar: Sidecar) -> Iterator[str]:
    if sidecar["Steps"]["Regulariser"] == "learnt":
        prior = "a Gaussian prior learnt from the scan in place of the published"
    else:
        prior = "the published Laplacian and through-slice"
    orders, measured = sidecar["Orders"], sidecar.get("Series") == "measured"
    basis = f"orders {listed(orders)} for the respective shells"
    if "BValueRanges" in sidecar:
        basis = f"orders up to {max(orders)}, each band a smooth function of the b-value"
    elif len(orders) == 1:
        basis = f"order {orders[0]}"
    yield (
        f"The signal was reconstructed in spherical harmonics of {basis}, allowing for the "
        f"slice profile and for the rotation of the gradients, with {prior} regularisers"
        + ("." if measured else ", and was then evaluated at the acquired gradient directions.")
    )
    if sidecar["Steps"].get("LocalPrior"):
        yield (
            "In the aligned head, the prior was adapted to each patch of voxels by empirical "
            "Wiener filtering of its principal components."
        )
    if measured:
        yield (
            "Each volume's own slices were resampled at their estimated poses with a windowed sinc "
            "kernel. The fit was used only to fill in data that were rejected or not sampled, and "
            "to correct the change of contrast due to the rotation of the gradients."
        )


def _spaces(sidecar: Sidecar) -> Iterator[str]:
    if space := sidecar.get("AnatomicalSpace"):
        space = "anatomical" if space == "ACPC" else space
        yield (
            f"The reconstruction was aligned rigidly with the {space} image, and fitted from the "
            "slices directly on a grid in its space, with the gradients rotated accordingly."
        )
    if size := sidecar["Settings"].get("output_resolution"):
        yield f"The output has isotropic voxels of {size:g} mm."
