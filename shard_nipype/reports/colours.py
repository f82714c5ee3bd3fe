"""Colour maps, as Matplotlib has them under these names."""

from functools import cache

import numpy as np

_LEVELS = 256
# Evenly spaced RGB colours. RdBu and OrRd are Cynthia Brewer's (ColorBrewer, Apache-2.0), and magma
# is Nathaniel Smith and Stéfan van der Walt's (CC0).
_STOPS = {
    "gray": "000000 ffffff",
    "RdBu_r": "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f",
    "OrRd_r": "7f0000 b30000 d7301f ef6548 fc8d59 fdbb84 fdd49e fee8c8 fff7ec",
    "magma": (
        "00000300000400000601000701010901010b02020d02020f03031104031304041505041706051907051b08061d"
        "09071f0a07220b08240c09260d0a280e0a2a0f0b2c100c2f110c31120d33140d35150e38160e3a170f3c180f3f"
        "1a10411b10441c10461e10491f114b20114d2211502311522511552611572811592a115c2b115e2d10602f1062"
        "301065321067341068350f6a370f6c390f6e3b0f6f3c0f713e0f72400f73420f74430f75450f76470f77481078"
        "4a10794b10794d117a4f117b50127b52127c53137c55137d57147d58157e5a157e5b167e5d177e5e177f60187f"
        "61187f63197f651a80661a80681b80691c806b1c806c1d806e1e816f1e81711f81731f81742081762181772181"
        "7922817a22817c23817e24817f24818125818225818426818526818727818928818a28818c29808d29808f2a80"
        "912a80922b80942b80952c80972c7f992d7f9a2d7f9c2e7f9e2e7e9f2f7ea12f7ea3307ea4307da6317da7317d"
        "a9327cab337cac337bae347bb0347bb1357ab3357ab53679b63679b83778b93778bb3877bd3977be3976c03a75"
        "c23a75c33b74c53c74c63c73c83d72ca3e72cb3e71cd3f70ce4070d0416fd1426ed3426dd4436dd6446cd7456b"
        "d9466ada4769dc4869dd4968de4a67e04b66e14c66e24d65e44e64e55063e65162e75262e85461ea5560eb5660"
        "ec585fed595fee5b5eee5d5def5e5df0605df1615cf2635cf3655cf3675bf4685bf56a5bf56c5bf66e5bf6705b"
        "f7715bf7735cf8755cf8775cf9795cf97b5df97d5dfa7f5efa805efa825ffb8460fb8660fb8861fb8a62fc8c63"
        "fc8e63fc9064fc9265fc9366fd9567fd9768fd9969fd9b6afd9d6bfd9f6cfda16efda26ffda470fea671fea873"
        "feaa74feac75feae76feaf78feb179feb37bfeb57cfeb77dfeb97ffebb80febc82febe83fec085fec286fec488"
        "fec689fec78bfec98dfecb8efdcd90fdcf92fdd193fdd295fdd497fdd698fdd89afdda9cfddc9dfddd9ffddfa1"
        "fde1a3fce3a5fce5a6fce6a8fce8aafceaacfcecaefceeb0fcf0b1fcf1b3fcf3b5fcf5b7fbf7b9fbf9bbfbfabd"
        "fbfcbf"
    ),
}


def coloured(values: np.ndarray, low: float, high: float, colours: str) -> np.ndarray:
    """RGB bytes. Missing values are black."""
    levels = np.clip((values - low) / (high - low) * _LEVELS, 0, _LEVELS - 1)
    return _table(colours)[np.nan_to_num(levels, nan=_LEVELS).astype(int)]


def colour_stops(colours: str) -> list[str]:
    """A colour map as evenly spaced CSS colours."""
    return [f"#{bytes(rgb).hex()}" for rgb in coloured(np.linspace(0, 1, 11), 0, 1, colours)]


@cache
def _table(colours: str) -> np.ndarray:
    """Each level's colour, then black."""
    stops = np.frombuffer(bytes.fromhex(_STOPS[colours]), np.uint8).reshape(-1, 3)
    places = np.linspace(0, len(stops) - 1, _LEVELS)
    table = np.column_stack([np.interp(places, range(len(stops)), channel) for channel in stops.T])
    return np.vstack([table, [0, 0, 0]]).astype(np.uint8)
