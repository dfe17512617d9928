"""Write a month of noise from `lisainstrument` and `pytdi`, in Mojito's layout."""

import sys

import h5py
from lisainstrument import Instrument
from pytdi import Data, michelson

STEP, SIZE, TRANSIENT = 10.0, 260_000, 500
instrument = Instrument(
    size=SIZE,
    dt=STEP,
    t0=0.0,
    seed=1,
    physics_upsampling=1,
    aafilter=None,
    lock="six",
    oms_asds=(7.9e-12, 0, 0, 0, 0, 0),
    testmass_asds=2.4e-15,
)
instrument.disable_all_noises(excluding=["oms", "test-mass"])
data = Data.from_instrument(instrument.export_numpy_full())
with h5py.File(sys.argv[1], "w") as file:
    file.attrs["laser_frequency"] = instrument.central_freq
    for name in ("X2", "Y2", "Z2"):
        file[f"tdis/{name}"] = getattr(michelson, name).build(**data.args)(data.measurements)[
            TRANSIENT:-TRANSIENT
        ]
    file.create_group("tdis/sampling").attrs.update(t0=0.0, dt=STEP, size=SIZE - 2 * TRANSIENT)
