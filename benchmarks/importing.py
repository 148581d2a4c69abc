"""pandapower and SimBench networks: their agreement with pandapower, and `init` to `tune` unedited.

VOLTVAR_NETWORKS may name some of them, with commas between.
"""

import importlib.util
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import Bench, Rows

import voltvar
from voltvar.feeder import Feeder
from voltvar.scenario import load_scenario

SIMBENCH = ("1-LV-rural1--1-sw", "1-LV-semiurb4--2-sw", "1-MV-rural--0-sw", "1-MV-comm--1-no_sw")


def _meshed(net: Any) -> Any:
    net.switch["closed"], net.line["in_service"] = True, True
    return net


def _networks() -> dict[str, Callable[[], Any]]:
    import pandapower.networks as pn

    return {
        "cigre-lv": pn.create_cigre_network_lv,
        "kerber-village-lv": pn.create_kerber_dorfnetz,
        "dickert-lv": pn.create_dickert_lv_network,
        "european-unbalanced-lv": pn.ieee_european_lv_asymmetric,
        "cigre-mv": lambda: pn.create_cigre_network_mv("all"),
        "cigre-mv-meshed": lambda: _meshed(pn.create_cigre_network_mv("pv_wind")),
        "baran-wu-mv-meshed": lambda: _meshed(pn.case33bw()),
        "oberrhein-mv": lambda: pn.mv_oberrhein("generation"),
        "multivoltage-meshed": pn.example_multivoltage,
    }


def _largest_gap_pu(net: Any, scenario: Path) -> float:
    """Between the study's feeder with the network's own PV, and pandapower on the original."""
    import pandapower as pp

    if len(net.asymmetric_load):
        pp.runpp_3ph(net, numba=False)
        expected = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
    else:
        pp.runpp(net, numba=False)
        expected = net.res_bus[["vm_pu"]].dropna()
    feeder = Feeder(load_scenario(scenario, ["ders.adopt=false"]))
    names = pd.read_csv(scenario.parent / "model/reference.csv", dtype=str, keep_default_na=False)
    names = dict(zip(names.pandapower_index.astype(int), names.bus, strict=True))
    v_pu = pd.Series(feeder.network.meter(feeder.network.volts))
    by_bus = v_pu.groupby([point.bus for point in feeder.network.points]).agg(list)
    return max(
        np.abs(np.subtract(by_bus[names[i]], row)).max() for i, *row in expected.itertuples()
    )


def imports(bench: Bench) -> Rows:
    if not importlib.util.find_spec("simbench"):
        return
    import pandapower as pp
    import simbench

    networks = _networks()
    for name in os.environ.get("VOLTVAR_NETWORKS", ",".join([*networks, *SIMBENCH])).split(","):
        folder = bench.scratch / name
        with warnings.catch_warnings(action="ignore"):
            if name in networks:
                pp.to_json(net := networks[name](), str(file := bench.scratch / f"{name}.json"))
                scenario = voltvar.init(folder, feeder=file)
            else:
                net, scenario = simbench.get_simbench_net(name), voltvar.init(folder, simbench=name)
            yield f"{name}: largest difference from pandapower, pu", _largest_gap_pu(net, scenario)
        tuned = voltvar.tune(scenario, folder / "tuned", jobs=1)
        yield (
            f"{name}: tuned with no edit, and within the limits (1) or not (0)",
            tuned.summary["feasible"],
        )


GROUPS = [imports]
