"""The departures from the paper that have no setting of their own. `Method.without` names them."""

# `variant = "paper"` leaves these out.
OF_VARIANT = {
    "smoothed_slices": "Registration smooths the slices as it does their prediction.",
    "intensity_ramp": "A shot's intensity may rise across it, above the noise floor.",
    "left_out_residuals": "A shot is judged by the residual that it would have if left out.",
    "slice_position": "A shot's residual is counted against those of the same slices.",
    "brain_area": "A shot with little brain needs a larger residual to be an outlier.",
    "wide_inliers": "The mixture's inliers may differ by their anatomy.",
    "lost_signal": "A shot that lacks signal throughout is an outlier.",
    "small_shells": "In a shell of one or two volumes, a dip in brightness is an outlier.",
    "filled_gaps": "What such a shell then lacks is filled in from another.",
    "late_unringing": "The aligned shells' means are unringed, and not the slices.",
    "bounded_signal": "The result stays within what water can give.",
}
DEPARTURES = OF_VARIANT | {
    "seen_orders": "Orders are lowered to what the directions that the head saw determine.",
    "thin_coverage": "The solver's step makes up for the volumes that a voxel lacks.",
    # Of the learnt prior.
    "limited_deconvolution": "The slice profile is undone only as far as that gives no stripes.",
    "limited_anisotropy": "That limit is lower for the higher bands of thin slices.",
    # Of the smoother.
    "shell_offsets": "An offset of each shell's poses is no motion.",
    "aligned_shells": "Shells that hardly alternate with others are aligned by their images.",
    "direction_pattern": "A pattern over the gradient directions is no motion.",
    "slab_offsets": "An offset that recurs at the same slices is no motion.",
    "field_constant": "A shift that alternates with the phase encoding is the field's.",
    "shared_anisotropy": "Shots count for less where their prediction has no anisotropy.",
    "gradient_steps": "Poses may step further where the gradient changes.",
    "heavy_tails": "A pose that is very far off loses weight.",
    # Parts of the eddy currents.
    "curvature": "Fields of second order.",
    "long_term_shift": "Uniform fields that outlast a gradient.",
    "long_term_shape": "Other fields that do.",
    "volume_shifts": "Shifts of whole volumes that are not linear in the gradient.",
}
