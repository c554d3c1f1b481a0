"""One simulated track in every format. PROJ converts the coordinates, as an independent check."""

from functools import reduce
from operator import xor

import numpy as np
import pandas as pd
from pyproj import Transformer

SITE = (-0.5, -0.25, 120.0)  # both angles lie between 0° and -1°, where a sign is easily lost
UTC = pd.date_range("2021-03-31 23:59:57", periods=6, freq="s")
GPST = UTC + pd.Timedelta(seconds=18)
TIME = UTC.to_numpy().astype("datetime64[ns]")
ENU = np.arange(6)[:, None] * np.array([0.011, -0.023, 0.037])
COVARIANCE = np.array([[16.0, -4.0, 9.0], [-4.0, 25.0, -16.0], [9.0, -16.0, 100.0]]) * 1e-6

_TOPOCENTRIC = Transformer.from_pipeline(
    f"+proj=topocentric +ellps=WGS84 +lat_0={SITE[0]} +lon_0={SITE[1]} +h_0={SITE[2]}"
)


def ecef(enu):
    return np.column_stack(_TOPOCENTRIC.transform(*np.transpose(enu), direction="INVERSE"))


XYZ = ecef(ENU)
LLH = np.column_stack(Transformer.from_crs(4978, 4979).transform(*XYZ.T))
_AXES = (ecef(np.eye(3) * 1000) - XYZ[0]) / 1000


def dms(angle):
    minutes, seconds = divmod(round(abs(angle) * 3600, 6), 60)
    return f"{'-' * bool(angle < 0)}{minutes // 60:.0f} {minutes % 60:02.0f} {seconds:09.6f}"


def _roots(matrix, order):
    a, b, c = order
    terms = np.array([matrix[i, j] for i, j in [(a, a), (b, b), (c, c), (a, b), (b, c), (c, a)]])
    return [f"{root:.6f}" for root in np.sign(terms) * np.sqrt(np.abs(terms))]


def rtklib(layout="degrees", scale="GPST", week=False, separator="  ", header=True, velocity=False):
    labels, positions, roots = {
        "degrees": (
            "latitude(deg) longitude(deg) height(m)",
            [f"{a:.10f} {b:.10f} {h:.4f}" for a, b, h in LLH],
            _roots(COVARIANCE, (1, 0, 2)),
        ),
        "dms": (
            "latitude(d'\") longitude(d'\") height(m)",
            [f"{dms(a)} {dms(b)} {h:.4f}" for a, b, h in LLH],
            _roots(COVARIANCE, (1, 0, 2)),
        ),
        "ecef": (
            "x-ecef(m) y-ecef(m) z-ecef(m)",
            [f"{x:.4f} {y:.4f} {z:.4f}" for x, y, z in XYZ],
            _roots(_AXES.T @ COVARIANCE @ _AXES, (0, 1, 2)),
        ),
        "baseline": (
            "e-baseline(m) n-baseline(m) u-baseline(m)",
            [f"{e + 50:.4f} {n - 700:.4f} {u + 3:.4f}" for e, n, u in ENU],
            _roots(COVARIANCE, (0, 1, 2)),
        ),
    }[layout]
    lines = ["% pos mode  : kinematic", "%  " + separator.join([scale, *labels.split(), "Q", "ns"])] * header
    times = {"GPST": GPST, "UTC": UTC, "JST": UTC + pd.Timedelta(hours=9)}[scale]
    for time, position, q in zip(times, positions, "112156", strict=True):
        weeks, seconds = divmod((time - pd.Timestamp("1980-01-06")).total_seconds(), 604800)
        stamp = [f"{weeks:.0f}", f"{seconds:.3f}"] if week else [f"{time:%Y/%m/%d %H:%M:%S}.000"]
        rest = [q, "9", *roots, "0.00", "4.5", *["0.00000"] * (9 * velocity)]
        lines.append(separator.join([*stamp, *position.split(), *rest]))
    return "\n".join(lines) + "\n"


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\n"


def gga(time, index=0, quality=4):
    latitude, longitude, height = LLH[index]
    position = f"00{-latitude * 60:011.8f},S,000{-longitude * 60:011.8f},W"
    return sentence(
        f"GNGGA,{time:%H%M%S}.00,{position},{quality},12,0.8,{height - 20:.4f},M,20.000,M,1.0,0001"
    )


def rmc(time):
    return sentence(f"GNRMC,{time:%H%M%S}.00,A,0030.0,S,00015.0,W,0.0,0.0,{time:%d%m%y},,,D")


def zda(time):
    return sentence(f"GPZDA,{time:%H%M%S}.00,{time:%d,%m,%Y},00,00")


def nmea():
    errors = "0.01,0.005,0.004,0.0,0.005,0.004,0.010"
    return "".join(rmc(t) + gga(t, i) + sentence(f"GNGST,{t:%H%M%S}.00,{errors}") for i, t in enumerate(UTC))


def csrs():
    lines = [
        "HDR GRP SIMULATED",
        "DIR FRAME STN DAYofYEAR YEAR-MM-DD HR:MN:SS.SS NSV SDLAT(95%) SDLON(95%) SDHGT(95%) "
        "LATDD LATMN LATSS LONDD LONMN LONSS HGT(m) UTMZONE",
    ]
    for time, (a, b, h) in zip(UTC[::-1], LLH[::-1], strict=True):
        lines.append(f"BWD IGS20 SIM1 90.9 {time}.00 9 0.00980 0.00784 0.01960 {dms(a)} {dms(b)} {h:.4f} 30")
    return "\n".join(lines) + "\n"


def pride(old=False, flagged=()):
    lines = [f"{'sim1':60}STATION", f"{'':60}END OF HEADER", *["* Mjd Sod X Y Z"] * (not old)]
    for i, (time, (x, y, z)) in enumerate(zip(GPST, XYZ, strict=True)):
        mjd, seconds = divmod((time - pd.Timestamp("1858-11-17")).total_seconds(), 86400)
        flag = "*" if i in flagged else " "
        rest = "" if old else "  -0.5 359.75 120.0  9 09 00 00 00 00 00  1.50"
        lines.append(
            f"{mjd:5.0f} {seconds:9.2f}{'' if old else ' '}{flag}{x:13.4f} {y:13.4f} {z:13.4f}{rest}"
        )
    return "\n".join(lines) + "\n"


DAYS = np.datetime64("2021-03-29T12:00", "ns") + np.arange(6) * np.timedelta64(1, "D")
_MJD = 59302 + np.arange(6)
_EN, _EU, _NU = -0.2, 0.225, -0.32


def ngl(tenv3=True):
    lines = ["site YYMMMDD yyyy.yyyy __MJD week d reflon"] * tenv3
    for i, (e, n, u) in enumerate(ENU):
        reset = 10 * (i > 2)  # the whole metres may change while the sum goes on
        split = f"-0.3 {-17 - reset} {e + reset:.6f} -55287 {n:.6f} 120 {u:.6f}"
        position = split if tenv3 else f"{e:.6f} {n:.6f} {u:.6f}"
        stamp = f"{pd.Timestamp(DAYS[i]):%y%b%d}".upper()
        lines.append(
            f"SIM1 {stamp} 2021.24 {_MJD[i]} 2151 1 {position} 0.0 0.004 0.005 0.010 {_EN} {_EU} {_NU}"
        )
    return "\n".join(lines) + "\n"


def pbo():
    lines = [
        "PBO Station Position Time Series. Reference Frame : IGS14",
        "4-character ID: SIM1",
        "*YYYYMMDD HHMMSS",
    ]
    for day, mjd, (x, y, z) in zip(DAYS, _MJD, XYZ, strict=True):
        lines.append(
            f" {pd.Timestamp(day):%Y%m%d} 120000 {mjd}.5000 {x:.5f} {y:.5f} {z:.5f} {'0.0 ' * 12}"
            f"0.005 0.004 0.010 {_EN} {_NU} {_EU} final"
        )
    return "\n".join(lines) + "\n"


def pbo_csv():
    lines = [
        "PBO Station Position Time Series.",
        "4-character ID, SIM1",
        "Date, North (mm), East (mm), Vertical (mm), North Std. Deviation (mm), East Std. Deviation (mm), "
        "Vertical Std. Deviation (mm), Quality,",
    ]
    for day, (e, n, u) in zip(DAYS, ENU * 1e3, strict=True):
        lines.append(f"{str(day)[:10]},{n:.2f}, {e:.2f}, {u:.2f}, 5.00, 4.00, 10.00, repro,")
    return "\n".join(lines) + "\n"


def mom():
    rows = "".join(f"{mjd}.5 {u * 1e3:.2f}\n" for mjd, u in zip(_MJD, ENU[:, 2], strict=True))
    return "# sampling period 1.0\n# offset 59304.0\n# log 59304.0 10\n" + rows


def table():
    rows = "".join(
        f"{t.isoformat()}Z,{e:.3f},{n:.3f},{u:.3f}\n" for t, (e, n, u) in zip(UTC, ENU, strict=True)
    )
    return "time,east_m,north_m,up_m\n" + rows


GSI = """\
110001+000000P1 21.322+10000000 22.322+09000000 31..00+00050000 19....+12312358 51..1.+0012+034
410002+000000P2 42....+ERR_8710
110003+000  P 2 21.324+09030150 22.323+27000000 31..06+01234567 19....+12312359 51..1.+0012+034
110004+000000P1 21.325+16000000 22.322+10000000 31..00+00000000 19....+01010001 51..1.+0012+034
"""
SHOT_TABLE = """\
time,target,hz_gon,zenith_gon,distance_m,temperature_c,pressure_hpa
2024-05-01T10:00:00Z,P1,100.0000,90.0000,50.000,12.5,990.0
2024-05-01T10:01:00Z,P2,250.0000,310.0000,75.500,13.0,991.0
2024-05-01T10:02:00Z,P1,100.0010,90.0020,50.001,13.5,992.0
"""
