"""The published models. docs/models.md has their equations."""

from .gao import CookeDriessche1996, GaoSEIR2008, GaoSEIRS2008
from .jiao_cai_li import JiaoCaiLi, WangChenDispersal
from .meng import Meng2007
from .xu_yang import XuYang2015
from .zhang_chen import LiuSIRS, ZhangChen2009, ZhangChenSIRS2009
from .zhang_teng import ZhangTeng2008

__all__ = [
    "CookeDriessche1996",
    "GaoSEIR2008",
    "GaoSEIRS2008",
    "JiaoCaiLi",
    "LiuSIRS",
    "Meng2007",
    "WangChenDispersal",
    "XuYang2015",
    "ZhangChen2009",
    "ZhangChenSIRS2009",
    "ZhangTeng2008",
]
