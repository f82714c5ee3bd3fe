"""Properties of the normal distribution."""

FWHM_PER_SIGMA = 2.3548200450309493
SIGMA_PER_MAD = 1.4826
