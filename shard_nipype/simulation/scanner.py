"""Images the moving phantom, shot by shot."""

from dataclasses import dataclass

import numpy as np

from shard_nipype.simulation.acquisition import READOUT, SimulatedRun
from shard_nipype.simulation.artefacts import (
    susceptibility_change,
    susceptibility_shift,
    undo_shift,
)
from shard_nipype.simulation.effects import Drift, EddyFields, ReceiveCoil
from shard_nipype.simulation.fetal import draw_mother, outside_head
from shard_nipype.simulation.motion import moved
from shard_nipype.simulation.nonlinear import GradientCoil
from shard_nipype.simulation.phantom import CENTRE, Phantom
from shard_nipype.simulation.protocols import PROTOCOLS
from shard_nipype.simulation.recording import Subject
from shard_nipype.simulation.spec import NONLINEAR
from shard_nipype.simulation.spin_history import T1, SpinHistory


@dataclass(frozen=True)
class Scanner:
    phantom: Phantom  # moves
    mother: Phantom | None  # lies still
    radii: tuple[float, float, float]  # of the brain, which scale its B0 field
    has_field: bool
    field_changes: bool  # with pitch and roll
    eddy: EddyFields | None
    coil: ReceiveCoil | None
    drift: Drift
    t1: float | None  # seconds; None for no spin history
    gradients: GradientCoil | None = None  # None where they are linear

    def acquire(self, run: SimulatedRun, poses: np.ndarray) -> np.ndarray:
        """(volume, slice, row, column) without noise, for `poses` (volume, shot, 4, 4)."""
        series = np.empty((len(run.bvalues), *run.shape[::-1]), np.float32)
        grid, profile, times = run.points(), run.profile(), run.times()
        history = SpinHistory(run, poses, self.t1) if self.t1 else None
        for volume, shot in np.ndindex(poses.shape[:2]):
            pose, slices, time = poses[volume, shot], run.shots[shot], times[volume, shot]
            points, gain = grid[slices], self.drift.gain(time)
            shift = self.field_shift(pose, points)
            shift = shift + self.drift.frequency(time) * READOUT * run.spacing[1]
            if self.eddy:
                shift = self.eddy.added_to(shift, run, volume, shot, points)
            if shift.any():
                # Where the signal that lands here comes from, and how much it is concentrated.
                axis, sign = run.encodings[volume]
                back, density = undo_shift(sign * shift / run.spacing[axis], 2 - axis)
                points, gain = points + back[..., None] * run.affine[:3, axis], gain * density
            if history:
                gain = gain * history.gain(volume, shot)
            weighting = run.bvalues[volume], run.directions[volume]
            series[volume, slices] = gain * self.signal(pose, points, *weighting, profile)
        return series

    def signal(
        self,
        pose: np.ndarray,
        points: np.ndarray,
        bvalue: float,
        direction: np.ndarray,
        profile: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """What the image shows at `points`, with the head at `pose`."""
        if self.gradients is None:
            return self._received(pose, points, bvalue, direction, profile)
        signal = np.zeros(points.shape[:-1], np.float32)
        for offset, weight in zip(*profile or (np.zeros((1, 3)), [1]), strict=True):
            origins = self.gradients.origins(points + offset)
            jacobian = self.gradients.jacobian(origins)
            density = weight / np.linalg.det(jacobian)
            signal += density * self._received(pose, origins, bvalue, direction @ jacobian, None)
        return signal

    def _received(
        self,
        pose: np.ndarray,
        points: np.ndarray,
        bvalue: float,
        direction: np.ndarray,
        profile: tuple[np.ndarray, np.ndarray] | None,
    ) -> np.ndarray:
        """What the coil receives from the scanner's `points`."""
        rotation, in_head = pose[:3, :3], moved(pose, points)
        turned_profile = profile and (profile[0] @ rotation.T, profile[1])
        signal = self.phantom.signal(in_head, bvalue, direction @ rotation.T, turned_profile)
        if self.mother:
            around = self.mother.signal(points, bvalue, direction, profile)
            signal += around * outside_head(self.phantom, in_head)
        if self.coil:
            signal *= self.coil.gain(points)
        return signal

    def field_shift(self, pose: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The B0 field's displacement in mm at the image's `points`. It moves with the head."""
        shift = np.zeros(points.shape[:-1], np.float32)
        if self.gradients and (self.has_field or self.field_changes):
            points = self.gradients.origins(points)
        if self.has_field:
            shift = susceptibility_shift(moved(pose, points) - CENTRE, self.radii)
        if self.field_changes:
            shift += susceptibility_change(moved(pose, points) - CENTRE, self.radii, pose[:3, 2])
        return shift


def make_scanner(subject: Subject, phantom: Phantom, runs: list[SimulatedRun]) -> Scanner:
    """The scanner with the effects that the subject's options ask for."""
    spec, protocol = subject.spec, PROTOCOLS[subject.spec.protocol]
    eddy = coil = None
    if spec.eddy or spec.has("eddy-currents"):
        eddy = EddyFields.draw(subject.random("eddy"))
    if eddy and spec.has("eddy-currents"):
        eddy = eddy.curved_and_lasting(protocol.radii, subject.random("eddy-currents"))
    if spec.has("receive-field"):
        grid = runs[0].points()
        brain = grid[phantom.brain(grid)]
        coil = ReceiveCoil.draw(protocol.radii, brain, subject.random("receive-field"))
    return Scanner(
        phantom=phantom,
        mother=draw_mother(protocol, subject.random("mother")) if protocol.in_utero else None,
        radii=protocol.radii,
        has_field=spec.distortion != "none",
        field_changes=spec.has("field-change"),
        eddy=eddy,
        coil=coil,
        drift=Drift(runs[-1].end, spec.has("signal-drift"), spec.has("frequency-drift")),
        t1=T1[protocol.contrast] if spec.has("spin-history") else None,
        gradients=GradientCoil.around(protocol.radii) if spec.has(NONLINEAR) else None,
    )
