"""Numbers that several layers share."""

FWHM_PER_SIGMA = 2.3548200450309493

# The fewest volumes of a run that are denoised, and of a shell in a run whose usual residuals
# tell a local outlier.
LEAST_TO_DENOISE = 4
LEAST_FOR_PATCHES = 4

RIDGE = 1e-4  # of a curvature: added to it, for the directions that the data leave open
COPLANAR = 1e-3  # a singular value of gradients that is only the rounding of their table
AIR = 0.25  # the quantile of an image, or of what lies outside its brain, that is surely air
LEAST_NOISE = 0.004  # of the b=0 signal: no scan is cleaner, and the model is no more exact
LEAST_WEIGHT = 0.01  # of a rejected shot's pose, so that a run of such shots still gets one

MIF_EXTENSIONS = (".mif", ".mif.gz")
