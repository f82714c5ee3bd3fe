"""Draw the tutorial's pictures: `python benchmarks/tutorial_pictures.py FOLDER`.

FOLDER is the one in which the commands of docs/tutorial.md were run. It needs Chromium and DIPY.
"""

import io
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.sphere import Sphere
from dipy.reconst.shm import sh_to_sf
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

DOCS = Path(__file__).parents[1] / "docs"
# For each picture, a CSS selector of what it leaves out of the report.
EXCERPTS = {
    "summary": "section:not(.summary, .motion), .summary .columns, .summary .small",
    "distortion": "section:not(:has(.narrow)), .narrow, .narrow ~ figure:not(:last-child)",
}
SAGITTAL_PLANE, CORONAL_PLANE, AXIAL_PLANE = 28, 36, 22
ENLARGED = np.s_[20:40, 17:33]  # voxels of that plane: from the corpus callosum to the cortex


def save_excerpts(page_file: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name, hidden in EXCERPTS.items():
            page = browser.new_page(viewport={"width": 1280, "height": 200})
            page.goto(page_file.resolve().as_uri())
            page.add_style_tag(
                content=f"header, footer, {hidden} {{ display: none; }}"
                "main { padding: 14px 14px 1px; }"
            )
            picture = Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("RGB")
            picture.save(DOCS / f"tutorial_{name}.jpg", quality=85, optimize=True)


def draw_odfs(axes: Axes, coefficients: np.ndarray, affine: np.ndarray) -> None:
    """Each ODF of a coronal plane (x, z, harmonic), cut by that plane and coloured by direction."""
    angles = np.linspace(0, 2 * np.pi, 73)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    directions = circle @ (affine[:3, [0, 2]] / np.linalg.norm(affine[:3, [0, 2]], axis=0)).T
    order = int(np.sqrt(8 * coefficients.shape[-1] + 1) - 3) // 2
    basis = {"sh_order_max": order, "basis_type": "tournier07", "legacy": False}
    radii = sh_to_sf(coefficients, Sphere(xyz=directions), **basis).clip(0)
    centres = np.moveaxis(np.indices(radii.shape[:2]), 0, -1)[:, :, None]
    rims = centres + 0.7 * radii[..., None] / np.percentile(radii.max(axis=2), 90) * circle
    corners = np.broadcast_arrays(centres, rims[:, :, :-1], rims[:, :, 1:])
    wedges, colours = np.stack(corners, axis=3).reshape(-1, 3, 2), np.abs(directions[1:])
    axes.add_collection(PolyCollection(wedges, color=colours, linewidths=0.3), autolim=False)


def save_fibres(folder: Path) -> None:
    fa, colours, odfs = (nib.load(folder / f"{x}.nii.gz") for x in ("fa", "colour_fa", "wm_fod"))
    fa_plane, colour_plane, odf_plane = (
        np.nan_to_num(image.get_fdata()[:, CORONAL_PLANE]) for image in (fa, colours, odfs)
    )
    figure = Figure(figsize=(9, 4.4), facecolor="black")
    grid = figure.add_gridspec(2, 2, left=0, right=1, bottom=0, top=1, wspace=0.02, hspace=0)
    grid.set_width_ratios([2, 3.1])
    grey = {"origin": "lower", "cmap": "gray", "vmin": 0, "vmax": 1}
    top, bottom, right = (figure.add_subplot(x) for x in (grid[0, 0], grid[1, 0], grid[:, 1]))
    top.imshow(fa_plane.T, **grey)
    bottom.imshow(np.abs(1.4 * colour_plane).clip(0, 1).swapaxes(0, 1), origin="lower")
    right.imshow(0.4 * fa_plane[ENLARGED].T, **grey)
    draw_odfs(right, odf_plane[ENLARGED], odfs.affine)
    across, up = ENLARGED
    xs, zs = np.array([across.start, across.stop]) - 0.5, np.array([up.start, up.stop]) - 0.5
    top.plot(xs[[0, 1, 1, 0, 0]], zs[[0, 0, 1, 1, 0]], color="yellow", linewidth=0.8)
    for axes in (top, bottom, right):
        axes.set_axis_off()
    figure.savefig(DOCS / "tutorial_fibres.jpg", dpi=120, pil_kwargs={"quality": 88})


def save_tracts(folder: Path) -> None:
    """MD in an axial plane, and the streamlines within a coronal and a sagittal slab."""
    md, tracts = nib.load(folder / "md.nii.gz"), nib.streamlines.load(folder / "tracts.tck")
    figure = Figure(figsize=(9, 3), facecolor="black")
    grid = figure.add_gridspec(1, 3, left=0, right=1, bottom=0, top=1, wspace=0)
    left, *slabs = (figure.add_subplot(cell) for cell in grid)
    left.imshow(md.get_fdata()[..., AXIAL_PLANE].T, origin="lower", cmap="gray", vmin=0, vmax=2e-3)
    steps = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in tracts.streamlines])
    colours = np.abs(steps[:, 1] - steps[:, 0])
    colours /= np.linalg.norm(colours, axis=1, keepdims=True)
    voxels = nib.affines.apply_affine(np.linalg.inv(md.affine), steps)
    for axes, across, plane in zip(slabs, (1, 0), (CORONAL_PLANE, SAGITTAL_PLANE), strict=True):
        inside = np.abs(voxels[:, 0, across] - plane) < 2
        lines = np.delete(voxels[inside], across, axis=2)
        axes.add_collection(LineCollection(lines, colors=colours[inside], linewidths=0.3))
        axes.set(xlim=(5, 67), ylim=(-10, 52), aspect="equal")
    for axes in (left, *slabs):
        axes.set_axis_off()
    figure.savefig(DOCS / "tutorial_tracts.jpg", dpi=120, pil_kwargs={"quality": 85})


if __name__ == "__main__":
    save_excerpts(Path(sys.argv[1]) / "out" / "sub-01.html")
    save_fibres(Path(sys.argv[1]))
    save_tracts(Path(sys.argv[1]))
