"""Simulators on further packages. No choice of method or constant may be made with them in view."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cases import Case
from curve_cases import scratch
from simulators import row_by_row


@cache
def _gas(mechanism: str) -> Any:
    import cantera

    return cantera.Solution(mechanism)


@row_by_row((900, 1300), (0, 1.5), (0.4, 2.5), (0, 0.3))
def ignition_delay(kelvin: float, log_bar: float, richness: float, steam: float) -> float:
    """Return log10 of the seconds until hydrogen ignites, across its second explosion limit."""
    import cantera

    gas = _gas("h2o2.yaml")
    air = {"O2": 1, "N2": 3.76, "H2O": 4.76 * steam}
    gas.TPX = kelvin, 1e5 * 10**log_bar, {"H2": 2 * richness, **air}
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network, times, heat = cantera.ReactorNet([reactor]), [0.0], [kelvin]
    while heat[-1] < kelvin + 300:
        times.append(network.step())
        heat.append(reactor.T)
    return float(np.log10(np.interp(kelvin + 300, heat[-2:], times[-2:])))


@row_by_row((0.5, 2), (300, 800), (0, 1.5), (0, 1), (0, 0.4))
def flame_heat(
    richness: float, kelvin: float, log_bar: float, hydrogen: float, co2: float
) -> float:
    """Return the adiabatic temperature, in K, of a flame of methane and hydrogen."""
    gas = _gas("gri30.yaml")
    gas.TP = kelvin, 1e5 * 10**log_bar
    fuel, air = {"CH4": 1 - hydrogen, "H2": hydrogen}, {"O2": 1, "N2": 3.76, "CO2": 4.76 * co2}
    gas.set_equivalence_ratio(richness, fuel, air)
    gas.equilibrate("HP")
    return gas.T


@cache
def _power_grid() -> Any:
    from pandapower.networks import case14

    return case14()


@row_by_row((0.6, 1.25), (0.5, 1.3), (0.98, 1.06), (0, 120), (0, 2))
def lowest_voltage(load: float, reactive: float, slack: float, plant: float, shunt: float) -> float:
    """Return the least voltage, per unit, of the IEEE 14-bus grid, whose generators meet limits."""
    from pandapower import runpp

    grid = _power_grid()
    usual = grid.setdefault("usual", grid.load[["p_mw", "q_mvar"]].copy())
    grid.load[["p_mw", "q_mvar"]] = load * usual * [1, reactive]
    grid.ext_grid["vm_pu"], grid.shunt["q_mvar"], grid.gen.loc[0, "p_mw"] = (
        slack,
        -19 * shunt,
        plant,
    )
    runpp(grid, enforce_q_lims=True, numba=False, init="flat")
    return grid.res_bus["vm_pu"].min()


_SEWER = """
[OPTIONS]
FLOW_UNITS CMS
FLOW_ROUTING DYNWAVE
START_DATE 01/01/2020
END_DATE 01/01/2020
END_TIME 04:00
WET_STEP 00:01:00
ROUTING_STEP 10
[RAINGAGES]
gauge INTENSITY 1:00 1 TIMESERIES storm
[TIMESERIES]
storm 0:00 {rain}
storm 1:00 0
[SUBCATCHMENTS]
town gauge tank 20 {sealed} 400 1 0
[SUBAREAS]
town 0.015 0.2 1.5 5 25 OUTLET
[INFILTRATION]
town {soil} 5 4 7 0
[STORAGE]
tank 10 4 0 FUNCTIONAL 0 0 {area} 0 0
[OUTFALLS]
plant 9 FREE
river 9 FREE
[ORIFICES]
throttle tank plant SIDE 0 0.65 NO 0
[WEIRS]
spill tank river TRANSVERSE 2.5 1.8 NO 0 0
[XSECTIONS]
throttle CIRCULAR {bore} 0 0 0
spill RECT_OPEN 1.5 3 0 0
"""


@row_by_row((10, 60), (20, 80), (20, 80), (300, 1500), (0.15, 0.5))
def storm_overflow(rain: float, sealed: float, soil: float, area: float, bore: float) -> float:
    """Return the volume, in m^3, that a retention tank spills after an hour's rain."""
    from pyswmm import Nodes, Simulation

    path = Path(scratch().name, "sewer.inp")
    path.write_text(_SEWER.format(rain=rain, sealed=sealed, soil=soil, area=area, bore=bore))
    with Simulation(str(path)) as simulation:
        simulation.step_advance(3600)
        for _ in simulation:
            pass
        return Nodes(simulation)["river"].cumulative_inflow


@row_by_row((2, 8), (-0.5, 1), (0.2, 0.8), (0.05, 0.6), (-20, 20))
def thrown_ball(speed: float, angle: float, bounce: float, friction: float, spin: float) -> float:
    """Return how far, in m, a spinning ball has come after 2 s of bouncing, sliding and rolling."""
    import pymunk

    space, ball = pymunk.Space(), pymunk.Body(1, pymunk.moment_for_circle(1, 0, 0.2))
    space.gravity, ball.position, ball.angular_velocity = (0, -9.81), (0, 1), spin
    ball.velocity = speed * np.cos(angle), speed * np.sin(angle)
    floor, skin = (
        pymunk.Segment(space.static_body, (-50, -1), (50, -1), 1),
        pymunk.Circle(ball, 0.2),
    )
    floor.elasticity, floor.friction, skin.elasticity, skin.friction = 1, 1, bounce, friction
    space.add(ball, floor, skin)
    for _ in range(2000):
        space.step(0.001)
    return ball.position.x


BUDGETS = (30, 100, 300)
UNTOUCHED_SIMULATORS = [
    Case("ignition delay", ignition_delay, 4, BUDGETS),
    Case("flame temperature", flame_heat, 5, BUDGETS),
    Case("lowest voltage", lowest_voltage, 5, BUDGETS),
    Case("storm overflow", storm_overflow, 5, BUDGETS),
    Case("thrown ball", thrown_ball, 5, BUDGETS),
]
