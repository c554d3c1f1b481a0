"""Simulated random series, written in every layout. PROJ converts the coordinates, as an independent check."""

from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pandas as pd
from pyproj import Transformer

from tests.formats.samples import dms, sentence

LEAP = pd.Timedelta(seconds=18)
J2000 = pd.Timestamp("2000-01-01 12:00")
_TO_GEOGRAPHIC = Transformer.from_crs(4978, 4979)


@dataclass(frozen=True)
class Simulated:
    time: pd.DatetimeIndex  # UTC
    enu: np.ndarray  # from the first epoch
    xyz: np.ndarray
    llh: np.ndarray
    sigma: np.ndarray  # east, north and up

    def epochs(self):
        return zip(self.time, self.enu, self.xyz, self.llh, strict=True)


@cache
def simulate(seed, daily=False, count=40):
    """Anywhere on the Earth but the equator, with decimetres between epochs so that no two axes look alike."""
    rng = np.random.default_rng(seed)
    latitude, longitude = rng.uniform(1, 80) * rng.choice([-1, 1]), rng.uniform(-179, 179)
    start = pd.Timestamp("2017-02-01") + pd.Timedelta(days=int(rng.integers(3000)))
    steps = np.cumsum(rng.integers(1, 4, count))
    if daily:
        time = start + pd.Timedelta(hours=12) + pd.to_timedelta(steps, "D")
    else:
        time = start + pd.to_timedelta(30 * (steps - count), "s")  # across midnight
    enu = np.round(rng.normal(0, 0.1, (count, 3)), 4)
    enu[0] = 0
    site = f"+lat_0={latitude} +lon_0={longitude} +h_0={rng.uniform(0, 3000)}"
    local = Transformer.from_pipeline(f"+proj=topocentric +ellps=WGS84 {site}")
    xyz = np.column_stack(local.transform(*enu.T, direction="INVERSE"))
    llh = np.column_stack(_TO_GEOGRAPHIC.transform(*xyz.T))
    return Simulated(time, enu, xyz, llh, np.round(rng.uniform(0.002, 0.02, 3), 3))


@dataclass(frozen=True)
class Written:
    """A file in parts. `labels` has one text for each field, and its line is `label_start` and those."""

    truth: Simulated
    rows: list
    header: list = field(default_factory=list)
    labels: list | None = None
    label_start: str = ""
    below_labels: list = field(default_factory=list)
    separator: str = "  "
    name: str = "data.txt"
    has_sigmas: bool = True
    checksums: bool = False

    def lines(self):
        labels = [self.label_start + self.separator.join(self.labels)] if self.labels else []
        rows = [self.separator.join(row) for row in self.rows]
        rows = [sentence(row).strip() for row in rows] if self.checksums else rows
        return [*self.header, *labels, *self.below_labels], rows

    def text(self):
        return "".join(f"{line}\n" for part in self.lines() for line in part)


def fixed(values, decimals=4):
    return [f"{value:.{decimals}f}" for value in values]


def mjd(time):
    return (time - pd.Timestamp("1858-11-17")) / pd.Timedelta(days=1)


def decimal_year(time):
    return time.year + (time.day_of_year - 0.5) / (365 + time.is_leap_year)


def of_day(time):
    return (time - time.normalize()).total_seconds()


def week(time):
    return divmod((time - pd.Timestamp("1980-01-06")).total_seconds(), 604800)


def rtklib(seed, layout, weeks=False, base="47.000000000 15.000000000 400.0000"):
    truth = simulate(seed)
    east, north, up = truth.sigma
    labels, sigmas = {
        "degrees": ("latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m)", [north, east, up]),
        "dms": ("latitude(d'\") longitude(d'\") height(m) Q ns sdn(m) sde(m) sdu(m)", [north, east, up]),
        "ecef": ("x-ecef(m) y-ecef(m) z-ecef(m) Q ns sdx(m) sdy(m) sdz(m)", [up, up, up]),
        "baseline": ("e-baseline(m) n-baseline(m) u-baseline(m) Q ns sde(m) sdn(m) sdu(m)", truth.sigma),
    }[layout]
    rows = []
    for time, enu, xyz, (a, b, h) in truth.epochs():
        stamp = (
            "{:.0f} {:.3f}".format(*week(time + LEAP)) if weeks else f"{time + LEAP:%Y/%m/%d %H:%M:%S}.000"
        )
        position = {
            "degrees": [*fixed([a, b], 9), f"{h:.4f}"],
            "dms": [dms(a), dms(b), f"{h:.4f}"],
            "ecef": fixed(xyz),
            "baseline": fixed(enu + np.array([-310.5, 77.25, 12.0])),
        }[layout]
        rows.append([stamp, *position, "1", "14", *fixed([*sigmas, 0, 0, 0]), "1.00", "9.5"])
    labels = ["GPST", *labels.split(), "sdab(m)", "sdbc(m)", "sdca(m)", "age(s)", "ratio"]
    return Written(truth, rows, [f"% ref pos   : {base}"], labels, "%  ", has_sigmas=layout != "ecef")


def nmea(seed, kind, decimals=(8, 4), base="0001", talker="GN"):
    truth, rows = simulate(seed), []
    for time, _, _, (a, b, h) in truth.epochs():
        position = []
        for angle, digits, sides in ((a, 2, "NS"), (b, 3, "EW")):
            degrees, minutes = divmod(abs(angle) * 60, 60)
            position += [
                f"{degrees:0{digits}.0f}{minutes:0{3 + decimals[0]}.{decimals[0]}f}",
                sides[int(angle < 0)],
            ]
        clock, altitude = f"{time:%H%M%S}.00", f"{h - 40:.{decimals[1]}f}"
        rows.append(
            {
                "GGA": [
                    f"{talker}GGA",
                    clock,
                    *position,
                    "4",
                    "12",
                    "0.8",
                    altitude,
                    "M",
                    "40.0",
                    "M",
                    "1.0",
                    base,
                ],
                "GNS": [
                    f"{talker}GNS",
                    clock,
                    *position,
                    "RRN",
                    "12",
                    "0.8",
                    altitude,
                    "40.0",
                    "1.0",
                    base,
                    "V",
                ],
                "GGK": [
                    "PTNL",
                    "GGK",
                    clock,
                    f"{time:%m%d%y}",
                    *position,
                    "3",
                    "12",
                    "1.7",
                    f"EHT{h:.4f}",
                    "M",
                ],
            }[kind]
        )
    date = sentence(f"GPZDA,{truth.time[0]:%H%M%S.00,%d,%m,%Y},00,00").strip()
    return Written(truth, rows, [date] * (kind != "GGK"), separator=",", has_sigmas=False, checksums=True)


def csrs(seed, frame="IGS20"):
    truth = simulate(seed)
    sigmas = fixed(1.96 * truth.sigma[[1, 0, 2]], 6)
    rows = [
        [
            "BWD",
            frame,
            "SIM1",
            f"{t:%Y-%m-%d}",
            f"{t:%H:%M:%S}.00",
            "9",
            *sigmas,
            *f"{dms(a)} {dms(b)} {h:.4f} 30".split(),
        ]
        for t, _, _, (a, b, h) in truth.epochs()
    ]
    labels = "DIR FRAME STN YEAR-MM-DD HR:MN:SS.SS NSV SDLAT(95%) SDLON(95%) SDHGT(95%) "
    labels += "LATDD LATMN LATSS LONDD LONMN LONSS HGT(m) UTMZONE"
    return Written(truth, rows, ["HDR GRP SIMULATED"], labels.split())


def pride(seed, old=False):
    truth, rows = simulate(seed), []
    for time, _, xyz, (a, b, h) in truth.epochs():
        rest = [] if old else [*fixed([a, b % 360], 9), f"{h:.4f}", "9", "09", "00", "1.50"]
        rows.append([f"{mjd(time + LEAP) // 1:.0f}", f"{of_day(time + LEAP):.2f}", *fixed(xyz), *rest])
    return Written(truth, rows, [f"{'sim1':60}STATION", f"{'':60}END OF HEADER"], has_sigmas=False)


def ngl(seed, columns):
    truth, rows = simulate(seed, daily=True), []
    for time, (e, n, u), _, llh in truth.epochs():
        start = ["SIM1", f"{time:%y%b%d}".upper(), f"{decimal_year(time):.4f}", f"{mjd(time) // 1:.0f}"]
        start += [f"{week(time)[0]:.0f}", f"{week(time)[1] // 86400:.0f}"]
        split = ["13.1", "-2309", f"{e:.6f}", "5805548", f"{n:.6f}", "144", f"{u:.6f}"]
        position = {16: fixed([e, n, u], 6), 17: ["13.1", *fixed([e - 2309, n + 5805548, u + 144], 5)]}
        end = ["0.0460", *fixed([*truth.sigma, -0.04, 0.01, -0.11], 6), *fixed(llh, 8)[: 3 * (columns == 23)]]
        rows.append(start + position.get(columns, split) + end)
    labels = (
        "site YYMMMDD yyyy.yyyy __MJD week d reflon _e0(m) __east(m) ____n0(m) _north(m) u0(m) ____up(m) "
    )
    labels += (
        "_ant(m) sig_e(m) sig_n(m) sig_u(m) __corr_en __corr_eu __corr_nu _lat(deg) _lon(deg) _height(m)"
    )
    return Written(truth, rows, labels=labels.split()[:columns] if columns >= 20 else None)


def kenv(seed):
    truth, rows = simulate(seed), []
    for time, enu, _, _ in truth.epochs():
        t = time + LEAP
        whole = [(t - J2000).total_seconds(), mjd(t) // 1, t.year, t.month, t.day, t.day_of_year, of_day(t)]
        rows.append(["SIM1", *fixed(whole, 0), *fixed([*(enu + 0.25), *(-enu), *truth.sigma], 6)])
    labels = "site sec-J2000 __MJD year mm dd doy s-day ___e-ref(m) ___n-ref(m) ___v-ref(m) _e-mean(m) "
    return Written(truth, rows, labels=(labels + "_n-mean(m) _v-mean(m) sig_e(m) sig_n(m) sig_v(m)").split())


def pbo(seed, frame="IGS14"):
    truth, rows = simulate(seed, daily=True), []
    for time, enu, xyz, llh in truth.epochs():
        numbers = [
            *xyz,
            0.01,
            0.01,
            0.01,
            0,
            0,
            0,
            *llh,
            *enu[[1, 0, 2]],
            *truth.sigma[[1, 0, 2]],
            0.1,
            -0.2,
            0,
        ]
        rows.append([f"{time:%Y%m%d}", "120000", f"{mjd(time):.4f}", *fixed(numbers, 5), "final"])
    labels = "YYYYMMDD HHMMSS JJJJJ.JJJJ X Y Z Sx Sy Sz Rxy Rxz Ryz NLat Elong Height "
    labels += "dN dE dU Sn Se Su Rne Rnu Reu Soln"
    header = [f"PBO Station Position Time Series. Reference Frame : {frame}", "4-character ID: SIM1"]
    return Written(truth, rows, header, labels.split(), "*")


def pbo_csv(seed):
    truth = simulate(seed, daily=True)
    rows = [
        [f"{time:%Y-%m-%d}", *fixed(1e3 * np.append(enu[[1, 0, 2]], truth.sigma[[1, 0, 2]]), 2), "repro"]
        for time, enu, _, _ in truth.epochs()
    ]
    axes = ("North", "East", "Vertical")
    labels = ["Date", *(f"{a} (mm)" for a in axes), *(f"{a} Std. Deviation (mm)" for a in axes), "Quality"]
    return Written(truth, rows, ["PBO Station Position Time Series."], labels, separator=", ")


def gamit(seed, kind):
    truth, rows = simulate(seed), []
    east, north, up = truth.sigma
    for time, (e, n, u), (x, y, z), (a, b, h) in truth.epochs():
        t = time + LEAP
        stamp = [*f"{t:%Y %m %d %H %M}".split(), f"{t.second:.3f}"]
        start = {
            "NEU": stamp + fixed([n + 900, north, e - 40, east, u, up]),
            "DHU": stamp + fixed(1e3 * np.array([n, north, e, east, u, up]), 1),
            "XYZ": stamp + fixed([x, up, y, up, z, up]),
            "GEOD": [
                *(str(t.year), str(t.day_of_year), f"{of_day(t):.6f}", *fixed([a, b % 360], 9), f"{h:.4f}"),
                *fixed([100 * north, 100 * east, 100 * up], 1),
            ],
        }[kind]
        rows.append(
            [
                *start,
                "4.51",
                "7",
                "12.30",
                "4.30",
                f"{t.day_of_year + of_day(t) / 86400:.9f}",
                "9",
                "16",
                "0",
                "S",
            ]
        )
    local = "YY MM DD HR MIN Sec dNorth +- dEast +- dHeight +-"
    labels, units = {
        "NEU": (local, "(m) " * 6),
        "DHU": (local, "(mm) " * 6),
        "XYZ": ("YY MM DD HR MIN Sec X +- Y +- Z +-", "(m) " * 6),
        "GEOD": ("YY DOY Seconds Latitude Longitude Height SigN SigE SigH", "(deg) (deg) (m) (cm) (cm) (cm)"),
    }[kind]
    labels = [*labels.split(), "RMS", "#", "Atm", "+-", "Fract DOY", "Epoch", "#BF", "NotF", ""]
    return Written(truth, rows, [], labels, "* ", [f"*  {units} (mm) DD (mm) (mm)"], has_sigmas=kind != "XYZ")


def jpl(seed):
    truth = simulate(seed, daily=True)
    rows = [
        [
            f"{decimal_year(t):.8f}",
            *fixed([*(enu - 1.25), *truth.sigma, -0.01, 1.4, -0.2], 6),
            f"{(t - J2000).total_seconds():.2f}",
            *map(str, (t.year, t.month, t.day, 12, 0, 0)),
        ]
        for t, enu, _, _ in truth.epochs()
    ]
    return Written(truth, rows)


def sopac_neu(seed, new=False):
    """The newer files are in millimetres, and some count days from 0."""
    truth, rows = simulate(seed, daily=True), []
    for t, enu, _, _ in truth.epochs():
        lengths = np.append(enu[[1, 0, 2]], truth.sigma[[1, 0, 2]])
        numbers = fixed([*(1e3 * lengths), 0.1, -0.2, 0.3], 2) if new else fixed(lengths)
        rows.append([f"{decimal_year(t):.4f}", str(t.year), f"{t.day_of_year - new:03}", *numbers])
    labels = [
        "Dec Yr",
        "Yr",
        "DayOfYr",
        "N",
        "E",
        "U",
        "N sig",
        "E sig",
        "U sig (mm)",
        "CorrNE",
        "CorrNU",
        "CorrEU",
    ]
    return Written(truth, rows, ["# Simulated Model Terms:"], labels if new else None, "# ")


def sopac_xyz(seed):
    truth = simulate(seed, daily=True)
    rows = [
        ["sim1", t.isoformat(), *fixed([*xyz, 0.003, 0.004, 0.006, 0.4, -0.5, -0.7])]
        for t, _, xyz, _ in truth.epochs()
    ]
    return Written(truth, rows, has_sigmas=False)


def geonet(seed, frame="ITRF2014"):
    truth = simulate(seed, daily=True)
    rows = [
        [*f"{t:%Y %m %d %H:%M:%S}".split(), *(f"{v:.10E}" for v in (*xyz, *llh))]
        for t, _, xyz, llh in truth.epochs()
    ]
    header = [
        "+SITE/INF",
        " ID  999999",
        "-SITE/INF",
        "+SOLVER/INF",
        f" COORDINATE  {frame}",
        "-SOLVER/INF",
        "+DATA",
    ]
    labels = [
        "yyyy",
        "mm",
        "dd",
        "HH:MM:SS",
        "X (m)",
        "Y (m)",
        "Z (m)",
        "Lat. (deg.)",
        "Lon. (deg.)",
        "Height (m)",
    ]
    return Written(truth, rows, header, labels, "*", ["*----+--+--+"], has_sigmas=False)


def mom(seed):
    truth = simulate(seed, daily=True)
    rows = [[f"{mjd(t):.1f}", f"{1e3 * enu[2]:.1f}"] for t, enu, _, _ in truth.epochs()]
    return Written(replace(truth, enu=truth.enu[:, 2:]), rows, ["# sampling period 1.0"], has_sigmas=False)


def table(seed, kind, separator):
    truth = simulate(seed)
    labels, values, decimals = {
        "local": (["East [m]", "North [m]", "Height [m]"], truth.enu + np.array([4e5, 5e6, 300]), 4),
        "geographic": (["lat", "lon", "height"], truth.llh, 9),
        "geocentric": (["ecef_x", "ecef_y", "ecef_z"], truth.xyz, 4),
    }[kind]
    rows = [[f"{t.isoformat()}Z", *fixed(row, decimals)] for t, row in zip(truth.time, values, strict=True)]
    return Written(truth, rows, labels=["time", *labels], separator=separator, has_sigmas=False)


LAYOUTS = {
    **{f"rtklib {name}": partial(rtklib, layout=name) for name in ("degrees", "dms", "ecef", "baseline")},
    "rtklib weeks": partial(rtklib, layout="baseline", weeks=True),
    **{f"nmea {kind}": partial(nmea, kind=kind) for kind in ("GGA", "GNS", "GGK")},
    "csrs": csrs,
    "pride": pride,
    "pride old": partial(pride, old=True),
    **{f"ngl {columns}": partial(ngl, columns=columns) for columns in (16, 17, 20, 23)},
    "kenv": kenv,
    "pbo": pbo,
    "pbo csv": pbo_csv,
    **{f"gamit {kind}": partial(gamit, kind=kind) for kind in ("NEU", "DHU", "XYZ", "GEOD")},
    "jpl": jpl,
    "sopac neu": sopac_neu,
    "sopac neu mm": partial(sopac_neu, new=True),
    "sopac xyz": sopac_xyz,
    "geonet": geonet,
    "mom": mom,
    "table local": partial(table, kind="local", separator=","),
    "table geographic": partial(table, kind="geographic", separator=";"),
    "table geocentric": partial(table, kind="geocentric", separator=" "),
}
