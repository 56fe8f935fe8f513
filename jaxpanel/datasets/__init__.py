"""Three public panels, with their original column names. Each call returns a fresh frame."""

from importlib.resources import files

import pandas as pd

__all__ = ["cigar", "produc", "rice_farms"]


def _read(name: str) -> pd.DataFrame:
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def cigar() -> pd.DataFrame:
    """Cigarette demand in 46 US states, 1963 to 1992. Units are `state`, periods are `year` (63 to 92).

    `sales` is packs per person, `price` the price per pack, `pimin` the lowest price in adjoining
    states, `ndi` disposable income per person, `cpi` the consumer price index, and `pop` and `pop16`
    the population and the part of it above 16.

    From Baltagi and Levin (1992) and Baltagi, Griffin and Xiong (2000), as distributed with R's plm.
    """
    return _read("Cigar")


def produc() -> pd.DataFrame:
    """Production in 48 US states, 1970 to 1986. Units are `state`, periods are `year`.

    `gsp` is gross state product, `pcap` public capital (`hwy` + `water` + `util`), `pc` private capital,
    `emp` employment and `unemp` the unemployment rate.

    From Munnell (1990), as distributed with R's plm.
    """
    return _read("Produc")


def rice_farms() -> pd.DataFrame:
    """171 Indonesian rice farms over six growing seasons. Units are `id`, periods are `season`.

    `goutput` is gross output; `size`, `seed`, `urea` and `totlabor` are land, seed, urea and labour.
    The source has no time column, so `season` (1 to 6) is added from the row order within each farm.

    From Feng and Horrace (2012), as distributed with R's plm.
    """
    farms = _read("RiceFarms")
    farms.insert(1, "season", farms.groupby("id").cumcount() + 1)
    return farms
