"""Small pandapower networks of our own, each with one kind of element that could go wrong."""

import random

import pandapower as pp
import pandas as pd

NETWORKS = {}


def cable(net, one, other, km=3.0, **more):
    return pp.create_line_from_parameters(net, one, other, km, 0.32, 0.13, 250, 0.3, **more)


def transformer(net, high=0, low=1, **more):
    kvs = net.bus.vn_kv[high], net.bus.vn_kv[low] * 1.03
    more = {"shift_degree": 150} | more
    return pp.create_transformer_from_parameters(net, high, low, 25, *kvs, 0.4, 12, 30, 0.9, **more)


def taps(side, position=3, **more):
    keys = {"side": side, "pos": position, "neutral": 1, "min": -8, "max": 10}
    keys |= {"step_percent": 1.5, "changer_type": "Ratio"} | more
    return {f"tap_{key}": value for key, value in keys.items()}


def feeder(**transformer_keys):
    """Bus 0 at 110 kV, and 1 to 3 along a 20 kV feeder."""
    net = pp.create_empty_network(sn_mva=7, add_stdtypes=False)
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.01, 12)
    transformer(net, **transformer_keys)
    cable(net, 1, 2), cable(net, 2, 3)
    pp.create_loads(net, [2, 3], [4, 3], [1.2, 0.8])
    return net


def network(function):
    NETWORKS[function.__name__] = function
    return function


@network
def tap_on_the_high_side():
    return feeder(**taps("hv"), vector_group="Dyn5")


@network
def tap_on_the_low_side_of_parallel_units():
    return feeder(**taps("lv", -2), parallel=2, shift_degree=0)


@network
def tap_with_an_angle_and_a_second_changer():
    second = {key.replace("tap", "tap2"): x for key, x in taps("lv", 2).items()}
    return feeder(**taps("hv", step_degree=40, changer_type="Symmetrical"), **second)


@network
def tap_table():
    net = feeder(**taps("hv"), tap_dependency_table=True, id_characteristic_table=0)
    row = {"id_characteristic": 0, "step": 3, "voltage_ratio": 1.04, "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame([row | {"vk_percent": 15, "vkr_percent": 1}])
    return net


@network
def ungrounded_secondary():
    net = feeder(vector_group="YNd5")
    end = pp.create_bus(net, 20)
    pp.create_switch(net, 3, end, "b")
    pp.create_sgen(net, end, 2, 0.3, sn_mva=2.5, type="PV")
    pp.create_shunt(net, 2, -1.0)
    return net


@network
def loop_of_different_vector_groups():
    """150 degrees on one path, and 30 and 120 on the other."""
    net = feeder(vector_group="Dyn5", **taps("hv"))
    middle = pp.create_bus(net, 30)
    transformer(net, 0, middle, shift_degree=30, **taps("lv"))
    transformer(net, middle, 3, shift_degree=120)
    return net


@network
def vector_group_that_contradicts_the_shift():
    net = feeder(vector_group="Dyn", shift_degree=0)
    transformer(net, 0, 3, shift_degree=0)
    return net


@network
def two_grids_with_shifts_that_no_winding_gives():
    net = feeder(shift_degree=180)
    other = pp.create_bus(net, 30)
    pp.create_ext_grid(net, other, 0.99, -127)
    transformer(net, other, 3, shift_degree=40)
    return net


@network
def fed_from_the_low_side_by_a_slack_generator():
    net = feeder(shift_degree=330)
    net.ext_grid.in_service = False
    pp.create_gen(net, 3, 0, 1.02, slack=True)
    pp.create_load(net, 0, 3, 1)
    return net


def _three_windings(side, at_star):
    net = feeder()
    pp.create_buses(net, 2, [10, 20])
    pp.create_transformer3w_from_parameters(
        net, 0, 5, 4, 112, 21, 10.4, 40, 25, 15, 10.1, 6, 17, 0.27, 0.3, 0.4, 35, 0.9,
        shift_mv_degree=150, shift_lv_degree=330, tap_at_star_point=at_star,
        **taps(side, step_degree=0),
    )  # fmt: skip
    pp.create_loads(net, [4, 5], [6, 9], [2, 3])
    cable(net, 5, 3)
    return net


@network
def three_windings_in_a_loop():
    return _three_windings("mv", False)


@network
def three_windings_tapped_at_the_star_with_one_open():
    net = _three_windings("hv", True)
    pp.create_switch(net, 4, 0, "t3", closed=False)
    return net


@network
def parallel_and_leaking_lines():
    net = feeder()
    cable(net, 1, 3, 9, parallel=3, g_us_per_km=40, df=0.8), cable(net, 1, 2)
    net.f_hz = 60
    return net


@network
def switches():
    net = feeder()
    pp.create_buses(net, 3, 20)
    pp.create_switch(net, 3, 4, "b"), pp.create_switch(net, 4, 5, "b", z_ohm=0.4)
    pp.create_switch(net, 5, 6, "b", closed=False), pp.create_switch(net, 1, 5, "b", closed=False)
    pp.create_switch(net, 3, cable(net, 1, 3, 25), "l", closed=False)
    pp.create_switch(net, 0, transformer(net, 0, 3), "t", closed=False)
    pp.create_switch(net, 2, transformer(net, 0, 2), "t", closed=False)
    pp.create_loads(net, [5, 6], 1.0)
    pp.create_sgen(net, 6, 1.0, type="PV")
    return net


@network
def out_of_service():
    net = feeder()
    off = pp.create_bus(net, 20, in_service=False)
    pp.create_bus(net, 20)
    cable(net, 3, off, 20), cable(net, 1, 3, in_service=False)
    transformer(net, 0, 3, in_service=False)
    pp.create_load(net, off, 5), pp.create_load(net, 3, 5, in_service=False)
    pp.create_sgen(net, 3, 5, type="PV", in_service=False)
    pp.create_shunt(net, 3, -3, in_service=False), pp.create_gen(net, 3, 1, in_service=False)
    pp.create_ext_grid(net, 3, in_service=False)
    return net


@network
def shunts_and_wards():
    net = feeder()
    pp.create_shunt(net, 2, -0.5, vn_kv=21, step=3, max_step=4), pp.create_shunt(net, 3, 0.7, 0.1)
    pp.create_shunt(net, 1, -0.6, 0.05), pp.create_ward(net, 2, 0.5, 0.2, 0.3, -0.1)
    pp.create_xward(net, 3, 0.4, 0.1, 0.2, 0.3, 2, 30, 1.02)
    return net


@network
def generators_storage_and_motors():
    net = feeder()
    pp.create_gen(net, 3, 2, 1.01, scaling=0.5), pp.create_storage(net, 2, 0.8, 2, 0.1)
    pp.create_sgen(net, 2, 1.5, -0.4, type="PV", scaling=0.6), pp.create_sgen(net, 1, 0, 0.5)
    pp.create_sgen(net, 2, 1, sn_mva=1, type="PV", scaling=1.2)
    pp.create_sgen(net, 0, 1, name="solar farm"), pp.create_motor(net, 2, 0.9, 0.85, 94, 80)
    pp.create_load(net, 1, 0, 0.4), pp.create_load(net, 1, -1, 0.1), pp.create_load(net, 1, 0)
    return net


@network
def impedances():
    net = feeder()
    low = pp.create_bus(net, 10)
    pp.create_impedance(net, 1, 3, 0.02, 0.05, 10, gf_pu=0.01, bf_pu=0.03, gt_pu=0, bt_pu=-0.02)
    pp.create_impedance(net, 3, low, 0.01, 0.08, 5), pp.create_load(net, low, 1, 0.3)
    return net


@network
def voltage_dependent_loads():
    net = feeder(**taps("hv", 5))
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 30.0, 45.0, 100.0
    return net


@network
def power_electronics():
    net = feeder(shift_degree=0)
    pp.create_svc(net, 2, 40, -80, 1.0, 140)
    other = pp.create_bus(net, 20)
    transformer(net, 0, other, shift_degree=0)
    pp.create_dcline(net, other, 3, 1.0, 2, 0.01, 1.03, 0.998)
    return net


@network
def asymmetric():
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 3, [11, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=40, rx_max=0.2, r0x0_max=0.3, x0x_max=1.5)
    zero = {"vk0_percent": 4, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0}
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.4, 11, 0.4, 1.2, 5, 0, 0, 150, vector_group="Dyn", si0_hv_partial=0.9, **zero
    )
    cable(net, 1, 2, 0.15, r0_ohm_per_km=1.1, x0_ohm_per_km=0.4, c0_nf_per_km=100)
    pp.create_asymmetric_load(net, 2, 0.03, 0.005, 0, 0.01, 0, 0, scaling=0.8)
    pp.create_asymmetric_load(net, 1, 0.01, 0.04, 0.02, type="delta")
    pp.create_asymmetric_sgen(net, 2, 0, 0, 0.01, name="roof PV")
    pp.create_load(net, 2, 0.02, 0.005)
    return net


@network
def odd_names():
    net = feeder()
    net.name = "a.b c\nclear"
    net.bus["name"] = ["Müller.1.2", "müller 1 2", "北\nNew Load.x bus1=x", None]
    net.line["name"] = ['=cmd|"x" [', "@v // ! /*"]
    net.load["name"] = [7, 7]
    return net


def random_network(seed):
    """MV and LV areas with random windings, taps, ties, switches and injections."""
    rng = random.Random(seed)
    group = rng.choice(
        [("Dyn", 150), ("YNd", 330), ("YNyn", 0), (None, 0), ("Dd", 180), ("Yzn", 30)]
    )
    net = feeder(vector_group=group[0], shift_degree=group[1], **taps(rng.choice(["hv", "lv"]), 2))
    for _ in range(8):
        near = rng.choice(net.bus.index[1:].tolist())
        kv, kind = net.bus.vn_kv[near], rng.random()
        far = pp.create_bus(net, 0.4 if kind < 0.3 else kv, in_service=rng.random() > 0.05)
        if net.bus.vn_kv[far] != kv:
            unit = pp.create_transformer_from_parameters(
                net, near, far, 0.63, 20, 0.41, 1.1, 5, rng.random(), rng.random(),
                30 * rng.randrange(12), vector_group=rng.choice(["Dyn", "Yzn", "YNyn", None]),
                **taps(rng.choice(["hv", "lv"]), rng.randint(-1, 3)),
            )  # fmt: skip
            pp.create_switch(net, rng.choice([near, far]), unit, "t", closed=rng.random() > 0.1)
        elif kind < 0.5:
            pp.create_switch(net, near, far, "b", closed=rng.random() > 0.2)
        else:
            cable(net, near, far, kv / 8, parallel=rng.randint(1, 2))
        size_mw = net.bus.vn_kv[far] / 20
        pp.create_load(net, far, size_mw * rng.random(), size_mw * rng.uniform(-0.2, 0.4))
        pp.create_sgen(net, far, size_mw * rng.random(), type=rng.choice(["PV", "WP"]))
    pp.create_switch(net, 3, cable(net, 1, 3), "l", closed=rng.random() > 0.5)
    return net
