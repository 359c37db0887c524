"""Simulators on third-party packages, as cases for the accuracy benchmarks.

All take rows of the unit cube, and none fails there. They need the extra `simulators`, whose
packages are imported at the first call. Run as a script, this prints the range and cost of each.

python examples/benchmarks/simulators.py
"""

import time
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np
from cases import Case, stretch
from reporting import print_row, start_table
from scipy import sparse
from scipy.integrate import odeint
from scipy.optimize import linprog

Function = Callable[[np.ndarray], np.ndarray]

KELVIN = 273.15


def row_by_row(*ranges: tuple[float, float]) -> Callable[[Callable[..., float]], Function]:
    """Turn a function of one number per range into one of rows of the unit cube."""

    def decorate(simulate: Callable[..., float]) -> Function:
        @wraps(simulate)
        def f(X: np.ndarray) -> np.ndarray:
            return np.array([simulate(*row) for row in stretch(X, *ranges).T.tolist()])

        return f

    return decorate


def in_blocks(size: int) -> Callable[[Function], Function]:
    """Hand a function at most `size` rows at once. It solves them as one system, to save set-up."""

    def decorate(simulate: Function) -> Function:
        @wraps(simulate)
        def f(X: np.ndarray) -> np.ndarray:
            values = np.empty(len(X))
            for start in range(0, len(X), size):
                values[start : start + size] = simulate(X[start : start + size])
            return values

        return f

    return decorate


# Solar power


def _diode_parameters(irradiance: np.ndarray, cell_temperature: np.ndarray) -> tuple:
    """Return the single-diode model of a module of 60 cells and some 280 W."""
    from pvlib.pvsystem import calcparams_desoto

    return calcparams_desoto(
        irradiance, cell_temperature, alpha_sc=0.004, a_ref=1.55, I_L_ref=9.4, I_o_ref=1.2e-10,
        R_sh_ref=450, R_s=0.3,
    )  # fmt: skip


def pv_system(X: np.ndarray) -> np.ndarray:
    """Return the AC power, in W, of 24 modules at 48° N on an inverter that clips at 5 kW."""
    from pvlib import atmosphere, iam, inverter, irradiance, pvsystem, solarposition, temperature

    hour, clearness, air, wind, tilt = stretch(
        X, (6.5, 13), (0.15, 0.8), (-5, 35), (0, 8), (10, 50)
    )
    latitude, day = np.radians(48), 110
    angle, declination = np.radians(15 * (hour - 12)), solarposition.declination_spencer71(day)
    zenith = solarposition.solar_zenith_analytical(latitude, angle, declination)
    azimuth = solarposition.solar_azimuth_analytical(latitude, angle, declination, zenith)
    zenith, azimuth = np.degrees(zenith), np.degrees(azimuth)
    extraterrestrial = irradiance.get_extra_radiation(day)
    ghi = clearness * extraterrestrial * np.cos(np.radians(zenith))
    split = irradiance.erbs(ghi, zenith, day)
    plane = irradiance.get_total_irradiance(
        tilt, 180, zenith, azimuth, split["dni"], ghi, split["dhi"], extraterrestrial,
        atmosphere.get_relative_airmass(zenith), model="haydavies",
    )  # fmt: skip
    transmitted = iam.physical(irradiance.aoi(tilt, 180, zenith, azimuth))
    absorbed = plane["poa_direct"] * transmitted + plane["poa_diffuse"]
    cell = temperature.faiman(plane["poa_global"], air, wind)
    module = pvsystem.max_power_point(*_diode_parameters(absorbed, cell), method="newton")
    return inverter.pvwatts(24 * module["p_mp"], pdc0=5000 / 0.96)


@in_blocks(500)
def shaded_string(X: np.ndarray) -> np.ndarray:
    """Return the best power, in W, that a sweep of the current finds on a partly shaded string.

    Of ten modules, two get one share of the light and three another. Bypass diodes give the
    curve up to three peaks.
    """
    from pvlib.pvsystem import v_from_i

    light, first, second, cell = stretch(X, (50, 1100), (0.1, 1), (0.1, 1), (0, 70))[:, :, None]
    current = _diode_parameters(light, cell)[0] * np.linspace(0, 1, 300)
    voltage = sum(
        count * np.maximum(v_from_i(current, *_diode_parameters(share * light, cell)), -1.5)
        for count, share in [(5, 1), (2, first), (3, second)]
    )
    return (current * voltage).max(axis=1)


# Gas

# A pipe is (from, to, km, inner diameter in mm). Junction 0 of each network is its feed.
_FEEDER = ((0, 1, 9, 150), (1, 2, 7, 125), (1, 3, 6, 100), (3, 2, 5, 80))
_TOWN = (
    (0, 1, 1.2, 150), (1, 2, 2.0, 100), (1, 3, 1.6, 100), (2, 4, 1.8, 80), (3, 4, 2.2, 80),
    (3, 5, 1.5, 80), (2, 6, 1.4, 65),
)  # fmt: skip


@cache
def _gas_networks(pipes: tuple, copies: int) -> Any:
    """Return unconnected copies of a network, with a sink at each junction."""
    import pandapipes

    start, end, length, diameter = np.transpose(pipes)
    size = int(end.max()) + 1
    feeds = size * np.arange(copies)
    net = pandapipes.create_empty_network(fluid="hgas")
    junctions = pandapipes.create_junctions(net, size * copies, pn_bar=8, tfluid_k=283.15)
    pandapipes.create_pipes_from_parameters(
        net, np.add.outer(feeds, start).astype(int).ravel(),
        np.add.outer(feeds, end).astype(int).ravel(), np.tile(length, copies),
        np.tile(diameter, copies), k_mm=0.1,
    )  # fmt: skip
    pandapipes.create_ext_grids(net, feeds, p_bar=8, t_k=283.15)
    pandapipes.create_sinks(net, junctions, mdot_kg_per_s=0)
    return net


def _pressures(pipes: tuple, feed: np.ndarray, demands: np.ndarray) -> np.ndarray:
    import pandapipes

    copies = 1 << (len(feed) - 1).bit_length()  # few sizes, so that few networks are built
    net = _gas_networks(pipes, copies)
    net.ext_grid["p_bar"] = np.resize(feed, copies)
    net.sink["mdot_kg_per_s"] = np.resize(demands, len(net.sink))
    # Solved tightly, or a row's value would depend on the other rows of its block.
    pandapipes.pipeflow(net, tol_p=1e-9, tol_m=1e-9, max_iter_hyd=100, use_numba=False)
    return net.res_junction["p_bar"].to_numpy().reshape(copies, -1)[: len(feed)]


@in_blocks(512)
def gas_network(X: np.ndarray) -> np.ndarray:
    """Return the lowest pressure, in bar, in a meshed town network behind a regulator.

    The regulator holds 5 bar until the feeder's pressure is too low, and is then wide open.
    """
    supply, industry, north, south = stretch(X, (6, 8), (0.02, 0.3), (0.03, 0.16), (0.03, 0.16))
    town = np.outer(north, [0, 0.1, 0.3, 0, 0.2, 0, 0.4])
    town += np.outer(south, [0, 0.1, 0, 0.2, 0.2, 0.5, 0])
    flow = north + south
    feeder = np.outer(flow, [0, 0, 1, 0]) + np.outer(industry, [0, 0, 0, 1])
    inlet = _pressures(_FEEDER, supply, feeder)[:, 2]
    wide_open = np.sqrt((inlet + 1) ** 2 - 50 * flow**2) - 1
    return _pressures(_TOWN, np.minimum(wide_open, 5), town).min(axis=1)


# Fluids


@cache
def _fluid(name: str) -> Any:
    from CoolProp import AbstractState

    return AbstractState("HEOS", name)


@row_by_row((5e5, 200e5), (300e3, 3300e3))
def water_density(pressure: float, enthalpy: float) -> float:
    """Return the density of water, in kg/m³, from liquid across the two-phase dome to steam."""
    from CoolProp import HmassP_INPUTS

    water = _fluid("Water")
    water.update(HmassP_INPUTS, enthalpy, pressure)
    return water.rhomass()


@row_by_row((-20, 15), (30, 65), (1e3, 12e3), (2, 12))
def heat_pump(outdoor: float, supply: float, demand: float, superheat: float) -> float:
    """Return the electric power, in W, of a propane heat pump with a backup heater.

    The compressor cycles below its least speed, and is held back by its top speed and by its
    motor. Frost costs heat around the freezing point.
    """
    from CoolProp import PT_INPUTS, QT_INPUTS, PSmass_INPUTS

    propane = _fluid("Propane")
    evaporating, condensing = outdoor - 8 + KELVIN, supply + 4 + KELVIN
    propane.update(QT_INPUTS, 0, condensing)
    high, liquid = propane.p(), propane.hmass()
    propane.update(QT_INPUTS, 1, evaporating)
    low = propane.p()
    propane.update(PT_INPUTS, low, evaporating + superheat)
    suction, density = propane.hmass(), propane.rhomass()
    propane.update(PSmass_INPUTS, high, propane.smass())
    ratio = high / low
    work = (propane.hmass() - suction) / (0.74 - 0.016 * ratio - 0.15 / ratio**2)
    frost = np.interp(outdoor, [-20, -7, 2, 7], [0.03, 0.06, 0.14, 0])
    heat = (suction + work - liquid) * (1 - frost)
    full_flow = 4.5e-3 * density * (1 - 0.04 * (ratio**0.88 - 1))
    flow = min(demand / heat, full_flow, 3500 / work)
    cycling = 1 - 0.25 * max(0, 1 - flow / (0.3 * full_flow))
    return flow * work / cycling + demand - flow * heat


# Finance


@row_by_row((60, 140), (0.08, 0.6), (0, 0.1), (0, 0.05), (0.02, 2))
def american_put(
    spot: float, volatility: float, rate: float, dividend: float, years: float
) -> float:
    """Return the price of an American put struck at 100, on a binomial tree of 200 steps."""
    import QuantLib as ql

    today, days = ql.Date(2, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    # Dates are whole days, so the option runs for one year of a clock that is scaled to its life.
    dividends, interest = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, each * years, days))
        for each in (dividend, rate)
    )
    spread = ql.BlackConstantVol(today, ql.NullCalendar(), volatility * years**0.5, days)
    process = ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(spot), dividends, interest, ql.BlackVolTermStructureHandle(spread)
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(today, today + 365)
    )
    option.setPricingEngine(ql.BinomialVanillaEngine(process, "crr", 200))
    return option.NPV()


# Linear programs


def _least_costs(cost: Any, matrix: np.ndarray, target: Any, low: Any, high: Any) -> np.ndarray:
    """Minimise `cost @ x` with `matrix @ x = target` and `low <= x <= high`, for each target."""
    cost, low, high = np.broadcast_arrays(cost, low, high)
    solution = linprog(
        cost.ravel(), A_eq=sparse.kron(sparse.eye(len(target)), sparse.coo_array(matrix)),
        b_eq=target.ravel(), bounds=np.column_stack([low.ravel(), high.ravel()]),
    )  # fmt: skip
    return (cost * solution.x.reshape(cost.shape)).sum(axis=1)


@in_blocks(100)
def power_flow(X: np.ndarray) -> np.ndarray:
    """Return the hourly cost of a DC optimal power flow: six buses, eight lines, load shedding."""
    west, city, east, wind, gas_price = stretch(
        X, (40, 160), (80, 280), (30, 150), (0, 180), (35, 110)
    )
    start, end, reactance, rating = np.transpose([
        (0, 1, 20, 110), (0, 3, 20, 120), (1, 2, 25, 70), (1, 4, 10, 150),
        (2, 5, 10, 120), (3, 4, 40, 50), (4, 5, 30, 60), (0, 4, 30, 90),
    ])  # fmt: skip
    buses, one, zero = np.eye(6), np.ones(len(X)), np.zeros(len(X))
    incidence = buses[end] - buses[start]
    # Bus, price and capacity of two blocks of coal, two of gas, wind, a peaker, and lost load.
    sites, prices, capacities = zip(
        (0, 22 * one, 140 * one), (0, 41 * one, 110 * one), (1, gas_price, 100 * one),
        (1, 1.35 * gas_price, 80 * one), (2, zero, wind), (5, 190 * one, 70 * one),
        (3, 1000 * one, west), (4, 1000 * one, city), (5, 1000 * one, east),
        strict=True,
    )  # fmt: skip
    # The unknowns are the outputs, the flows, and the angles at all buses but the first.
    matrix = np.block([
        [buses[:, sites], incidence.T, np.zeros((6, 5))],
        [np.zeros((8, 9)), np.diag(reactance), incidence[:, 1:]],
    ])  # fmt: skip
    limits = np.append(rating, np.full(5, np.inf))
    return _least_costs(
        np.column_stack([*prices, *[zero] * 13]), matrix,
        np.column_stack([*[zero] * 3, west, city, east, *[zero] * 8]),
        np.append(np.zeros(9), -limits), np.column_stack([*capacities, np.outer(one, limits)]),
    )  # fmt: skip


@in_blocks(30)
def storage_dispatch(X: np.ndarray) -> np.ndarray:
    """Return a site's least bill for a day, with solar power, a battery and a weak connection."""
    capacity, power, solar, peak_price, connection, load = stretch(
        X, (0, 400), (10, 100), (0, 250), (0.15, 0.6), (50, 120), (50, 130)
    )[:, :, None]
    hour, one = np.arange(24), np.ones((len(X), 24))
    morning, evening = np.exp(-((hour - 8) ** 2) / 6), np.exp(-((hour - 18.5) ** 2) / 8)
    demand = load * (0.4 + 0.35 * morning + 0.6 * evening)
    sun = solar * np.maximum(np.cos((hour - 12.5) * np.pi / 13), 0) ** 1.5
    tariff = 0.12 + (peak_price - 0.12) * np.maximum(0.6 * morning, evening)
    eye, none = np.eye(24), np.zeros((24, 24))
    # Each hour's purchase, sale, diesel, solar power, charge, discharge and stored energy.
    matrix = np.block([
        [eye, -eye, eye, eye, -eye, eye, none],
        [none, none, none, none, 0.94 * eye, -eye / 0.94, np.roll(eye, 1, axis=0) - eye],
    ])  # fmt: skip
    prices = [tariff, -0.05, 1.2, 0, 0, 0.02, 0]
    limits = [connection, 0.5 * connection, np.inf, sun, power, power, capacity]
    return _least_costs(
        np.hstack([one * each for each in prices]), matrix, np.hstack([demand, 0 * one]),
        0, np.hstack([one * each for each in limits]),
    )  # fmt: skip


# Stiff differential equations


@row_by_row((300, 335), (60, 180), (0.02, 0.2), (290, 325))
def reactor_runaway(coolant: float, adiabatic_rise: float, cooling: float, start: float) -> float:
    """Return the highest temperature, in K, of a cooled batch reactor that may run away."""

    def rates(state: np.ndarray, _: float) -> tuple[float, float]:
        reactant, temperature = state.tolist()
        reaction = 0.002 * reactant * np.e ** (9000 * (1 / 320 - 1 / temperature))
        return -reaction, adiabatic_rise * reaction - cooling * (temperature - coolant)

    # As a logger would see it: every six seconds, for ten hours.
    minutes = np.linspace(0, 600, 6001)
    return odeint(rates, [1, start], minutes, rtol=1e-5, atol=1e-8, mxstep=5000)[:, 1].max()


@row_by_row((-2.4, -0.4), (6.5, 8.5), (3, 5), (0, 5))
def robertson_kinetics(*exponents: float) -> float:
    """Return the intermediate of Robertson's reaction, in ppm, over decades of rates and time."""
    slow, fast, back, seconds = (10**each for each in exponents)

    def rates(state: np.ndarray, _: float) -> tuple[float, float, float]:
        a, b, c = state.tolist()
        made, used = slow * a - back * b * c, fast * b * b
        return -made, made - used, used

    states = odeint(rates, [1, 0, 0], [0, seconds], rtol=1e-4, atol=1e-12, mxstep=5000)
    return 1e6 * states[-1, 1]


_BUDGETS = (30, 100, 300)

SIMULATORS = [
    Case("PV system", pv_system, 5, _BUDGETS),
    Case("gas network", gas_network, 4, _BUDGETS),
    Case("water density", water_density, 2, _BUDGETS),
    Case("American put", american_put, 5, _BUDGETS),
    Case("power flow", power_flow, 5, _BUDGETS),
    Case("reactor runaway", reactor_runaway, 4, _BUDGETS),
]

# No constant of the algorithm was chosen with these in view.
HELD_OUT_SIMULATORS = [
    Case("heat pump", heat_pump, 4, _BUDGETS),
    Case("storage dispatch", storage_dispatch, 6, _BUDGETS),
    Case("Robertson kinetics", robertson_kinetics, 4, _BUDGETS),
    Case("shaded string", shaded_string, 4, _BUDGETS),
]


def main() -> None:
    start_table("Simulators", "simulator", "inputs", "least", "median", "greatest", "ms per row")
    for case in SIMULATORS + HELD_OUT_SIMULATORS:
        X = np.random.default_rng(0).random((500, case.n_inputs))
        case.f(X[:1])
        start = time.process_time()
        values = case.f(X)
        cost = 1e3 * (time.process_time() - start) / len(X)
        print_row(case.name, case.n_inputs, *np.quantile(values, [0, 0.5, 1]), cost)


if __name__ == "__main__":
    main()
