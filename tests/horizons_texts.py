"""Made-up answers in the layout of JPL Horizons."""

RULE = "*" * 79 + "\n"
# A small body's header has elements and a state of its own, for another date.
SMALL_BODY = f"""{RULE}\
Initial IAU76/J2000 heliocentric ecliptic osculating elements (au, days, deg.):
  EPOCH=  2458849.5 ! 2020-Jan-01.00 (TDB)         Residual RMS= .25
   EC= .0712  QR= 2.5123   TP= 2458240.1
   OM= 80.123    W=  73.123   IN= 10.123
  Equivalent ICRF heliocentric cartesian coordinates (au, au/d):
   X= 1.1E+00  Y=-2.3E+00  Z=-1.3E+00
  VX= 9.2E-03 VY= 3.3E-03 VZ=-2.8E-04
"""
FOOTER = f"""{RULE}  Symbol meaning:

    JDTDB    Julian Day Number, Barycentric Dynamical Time
      X      X-component of position vector (km)
{RULE}"""


def answer(
    headings,
    rows,
    target="900001 Example (2020 AB1)",
    center="Earth (399)",
    site="BODY CENTER",
    units="KM-S",
    output="GEOMETRIC cartesian states",
    frame="ICRF",
):
    return f"""{RULE}Target body name: {target:33} {{source: JPL#1}}
Center body name: {center:33} {{source: DE441}}
Center-site name: {site}
{RULE}Center geodetic : 0.0, 0.0, 0.0                   {{E-lon(deg),Lat(deg),Alt(km)}}
Output units    : {units}
Output type     : {output}
Reference frame : {frame}
{SMALL_BODY}{RULE}{headings}{RULE}$$SOE
{rows}$$EOE
{FOOTER}"""
