"""Functions whose value is a curve or a field. All map rows of the unit cube to rows of values.

The simulators need the extra `simulators`, whose packages are imported at the first call.
"""

import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from simulators import row_by_row

scratch = cache(tempfile.TemporaryDirectory)


class CurveCase(NamedTuple):
    f: Callable[[np.ndarray], np.ndarray]
    n_inputs: int
    family: str


# Water networks, in US units


@cache
def network(name: str, hours: int) -> tuple[Any, dict[int, float], dict[int, float]]:
    """Return an open EPANET project, its junctions' demands and its pipes' roughness."""
    import wntr
    from wntr.epanet.util import EN

    model = wntr.network.WaterNetworkModel(name)
    hydraulic, clock = model.options.hydraulic, model.options.time
    hydraulic.accuracy, model.options.quality.parameter = 1e-5, "NONE"
    clock.duration, clock.hydraulic_timestep, clock.report_timestep = 3600 * hours, 900, 900
    if hours == 0:
        hydraulic.demand_model = "PDA"
        hydraulic.minimum_pressure, hydraulic.required_pressure = 5, 25
    files = [str(Path(scratch().name, f"{name}.{kind}")) for kind in ("inp", "rpt", "bin")]
    wntr.network.write_inpfile(model, files[0], units="GPM")
    project = wntr.epanet.toolkit.ENepanet()
    project.ENopen(*files)
    junctions = map(project.ENgetnodeindex, model.junction_name_list)
    pipes = map(project.ENgetlinkindex, model.pipe_name_list)
    demands = {each: project.ENgetnodevalue(each, EN.BASEDEMAND) for each in junctions}
    return project, demands, {each: project.ENgetlinkvalue(each, EN.ROUGHNESS) for each in pipes}


def begin_day(demand: float, start: float, pump_on: float, pump_off: float) -> tuple[Any, int, int]:
    """Return Net1, ready for its first step, with the indices of its tank and its pump."""
    from wntr.epanet.util import EN

    project, demands, _ = network("Net1", 24)
    tank, pump = project.ENgetnodeindex("2"), project.ENgetlinkindex("9")
    for junction, usual in demands.items():
        project.ENsetnodevalue(junction, EN.BASEDEMAND, demand * usual)
    project.ENsetnodevalue(tank, EN.TANKLEVEL, start)
    project.ENsetcontrol(1, EN.LOWLEVEL, pump, 1.0, tank, pump_on)
    project.ENsetcontrol(2, EN.HILEVEL, pump, 0.0, tank, pump_off)
    project.ENopenH()
    project.ENinitH(10)
    return project, tank, pump


@row_by_row((0.6, 1.3), (105, 145), (105, 120), (130, 148))
def tank_level(demand: float, start: float, pump_on: float, pump_off: float) -> np.ndarray:
    """Return the level, in ft, of a tank that switches its pump, each quarter hour of a day."""
    from wntr.epanet.util import EN

    project, tank, _ = begin_day(demand, start, pump_on, pump_off)
    seconds, heads = [], []
    while not seconds or project.ENnextH() > 0:
        seconds.append(project.ENrunH())
        heads.append(project.ENgetnodevalue(tank, EN.HEAD))
    project.ENcloseH()
    return np.interp(900 * np.arange(1, 97), seconds, heads) - 850


@row_by_row((0.7, 1.8), (0.6, 1), (0, 1500), (0, 1500), (2, 30))
def pressure_field(demand: float, ageing: float, *fires_and_level: float) -> np.ndarray:
    """Return the pressure, in psi, at the 92 junctions of a town with two fires, in no order."""
    from wntr.epanet.util import EN

    project, demands, roughness = network("Net3", 0)
    fires = dict(zip(map(project.ENgetnodeindex, ("141", "229")), fires_and_level, strict=False))
    for junction, usual in demands.items():
        project.ENsetnodevalue(junction, EN.BASEDEMAND, demand * usual + fires.get(junction, 0))
    for pipe, new in roughness.items():
        project.ENsetlinkvalue(pipe, EN.ROUGHNESS, ageing * new)
    project.ENsetnodevalue(project.ENgetnodeindex("1"), EN.TANKLEVEL, fires_and_level[2])
    project.ENopenH()
    project.ENinitH(10)
    project.ENrunH()
    pressures = [project.ENgetnodevalue(each, EN.PRESSURE) for each in demands]
    project.ENcloseH()
    return np.array(pressures)


# Other simulators


@row_by_row((0.5, 1.5), (0.1, 0.4), (0.1, 0.5), (0.02, 0.1))
def sway(period: float, strength: float, shaking: float, damping: float) -> np.ndarray:
    """Return the displacement, in m, of a yielding oscillator in the 4 s after a ground pulse."""
    import openseespy.opensees as ops

    frequency, times = 2 * np.pi / period, 0.02 * np.arange(201)
    ground = 9.81 * shaking * np.sin(2 * np.pi * times) * np.exp(-((times - 1) ** 2) / 0.5)
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.node(1, 0.0, "-mass", 1.0)
    ops.fix(0, 1)
    ops.uniaxialMaterial("Steel01", 1, 9.81 * strength, frequency**2, 0.05)
    ops.element("zeroLength", 1, 0, 1, "-mat", 1, "-dir", 1)
    ops.timeSeries("Path", 1, "-dt", 0.02, "-values", *ground)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.rayleigh(2 * damping * frequency, 0.0, 0.0, 0.0)
    ops.system("BandGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-12, 30)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    return np.array([np.nan if ops.analyze(1, 0.02) else ops.nodeDisp(1, 1) for _ in times[1:]])


@cache
def sections() -> list[dict[str, Any]]:
    from aerosandbox import Airfoil

    names = "naca0012", "naca4412", "naca0018"
    return [Airfoil(name).to_kulfan_airfoil().kulfan_parameters for name in names]


def section(camber: float, thickness: float) -> dict[str, Any]:
    """Return the Kulfan weights of a NACA x4xx section, as a blend of three."""
    cambered, thick = camber / 4, (thickness - 12) / 6
    shares = list(zip((1 - cambered - thick, cambered, thick), sections(), strict=True))
    return {key: sum(share * each[key] for share, each in shares) for key in sections()[0]}


@row_by_row((5, 6.5), (0, 6), (8, 18), (5, 11))
def lift_curve(log_re: float, camber: float, thickness: float, n_crit: float) -> np.ndarray:
    """Return a wing section's lift coefficient at 61 angles from -8° to 22°, through its stall."""
    from neuralfoil import get_aero_from_kulfan_parameters

    shape, angles = section(camber, thickness), np.linspace(-8, 22, 61)
    found = get_aero_from_kulfan_parameters(shape, angles, 10**log_re, n_crit, model_size="large")
    return found["CL"]


@row_by_row((20, 170), (10, 60), (120, 240), (1, 1.8), (0, 30))
def solar_day(day: float, tilt: float, facing: float, oversize: float, air: float) -> np.ndarray:
    """Return a solar plant's power, over its inverter's limit, each 10 minutes of a clear day."""
    from pvlib import clearsky, inverter, irradiance, pvsystem, solarposition, temperature

    latitude, angles = np.radians(48), np.radians(15 * (np.arange(24.5, 120) / 6 - 12))
    declination = solarposition.declination_spencer71(day)
    zenith = solarposition.solar_zenith_analytical(latitude, angles, declination)
    azimuth = solarposition.solar_azimuth_analytical(latitude, angles, declination, zenith)
    zenith, azimuth = np.degrees(zenith), np.degrees(azimuth)
    sky = clearsky.simplified_solis(np.maximum(90 - zenith, 0))
    light = irradiance.get_total_irradiance(
        tilt, facing, zenith, azimuth, sky["dni"], sky["ghi"], sky["dhi"]
    )["poa_global"]
    direct = pvsystem.pvwatts_dc(light, temperature.faiman(light, air), oversize, -0.004)
    return inverter.pvwatts(direct, pdc0=1 / 0.96)


@cache
def phreeqc() -> Any:
    from phreeqpython import PhreeqPython

    return PhreeqPython(database="phreeqc.dat").ip


@row_by_row((0.5, 3), (1, 4), (0.5, 3), (5, 35))
def titration(acid: float, carbon: float, calcium: float, celsius: float) -> np.ndarray:
    """Return the pH of an acid water after each of 80 doses of lye. Calcite may precipitate."""
    doses = " ".join(f"{dose:.3f}" for dose in 0.15 * np.arange(1, 81))
    phreeqc().run_string(
        f"SOLUTION 1\ntemp {celsius}\nREACTION 1\nHCl {acid}\nCO2 {carbon}\nCaCl2 {calcium}\n"
        f"1 mmol\nSAVE solution 2\nEND\nUSE solution 2\nREACTION 2\nNaOH 1\n{doses} mmol\n"
        "EQUILIBRIUM_PHASES 1\nCalcite 0 0\n"
        "SELECTED_OUTPUT\n-reset false\n-high_precision true\n-pH true\nEND"
    )
    return np.array(phreeqc().get_selected_output_array()[-80:]).ravel()


# Formulas


def capped(X: np.ndarray, n_outputs: int = 100) -> np.ndarray:
    return np.minimum(X[:, :1] + np.linspace(0.5, 1, n_outputs) * X[:, 1:2], 1)


def saturating(X: np.ndarray, n_outputs: int = 200) -> np.ndarray:
    """A response that rises until it meets a sloping limit."""
    t, (gain, rate, limit) = np.linspace(0, 1, n_outputs), X.T[:, :, None]
    return np.minimum((1 + gain) * (1 - np.exp(-(1 + 2 * rate) * t)), 0.5 + 0.5 * limit + 0.2 * t)


def folded(X: np.ndarray, n_outputs: int = 150) -> np.ndarray:
    t, (a, b, c) = np.linspace(0, 1, n_outputs), X.T[:, :, None]
    return np.abs(t - 0.2 - 0.4 * a - 0.2 * b**2) + 0.3 * np.sin(2 * t + c)


def plume(X: np.ndarray, side: int = 24) -> np.ndarray:
    """A Gaussian plume on a square mesh, row by row."""
    east, north = np.reshape(np.meshgrid(*[np.linspace(0, 1, side)] * 2), (2, -1))
    x, y, width, mass = X.T[:, :, None]
    squares = (east - 0.3 - 0.4 * x) ** 2 + (north - 0.3 - 0.4 * y) ** 2
    return (1 + mass) * np.exp(-squares / (0.1 + 0.1 * width))


def ringing(X: np.ndarray, n_outputs: int = 200) -> np.ndarray:
    t, (damping, pitch, size) = np.linspace(0, 1, n_outputs), X.T[:, :, None]
    return (1 + size) * np.exp(-(0.5 + 2 * damping) * t) * np.cos((8 + 6 * pitch) * t)


CASES = {
    "tank_level": CurveCase(tank_level, 4, "simulators"),
    "pressure_field": CurveCase(pressure_field, 5, "simulators"),
    "sway": CurveCase(sway, 4, "simulators"),
    "lift_curve": CurveCase(lift_curve, 4, "simulators"),
    "solar_day": CurveCase(solar_day, 5, "simulators"),
    "titration": CurveCase(titration, 4, "simulators"),  # kept out of all tuning
    "capped": CurveCase(capped, 2, "moving kinks"),
    "saturating": CurveCase(saturating, 3, "moving kinks"),
    "folded": CurveCase(folded, 3, "moving kinks"),
    "plume": CurveCase(plume, 4, "smooth fields"),
    "ringing": CurveCase(ringing, 3, "smooth fields"),
}
