"""Cigarette demand in 46 US states: pooled CCE, SCCE, and SCCE with 999 bootstrap draws."""

import jaxpanel as jp

cigar = jp.datasets.cigar()
demand = "log(sales) ~ log(price/cpi) + log(ndi/cpi)"
cce = jp.cce(demand, cigar, unit="state", time="year")
scce = jp.scce(demand, cigar, unit="state", time="year")
boot = scce.bootstrap(draws=999, seed=0)

print("Price and income elasticities of cigarette demand, 1963 to 1992\n")
print(jp.compare({"CCE": cce, "SCCE": scce, "SCCE, bootstrap": boot}), end="\n\n")
print(scce.linearity_test())
