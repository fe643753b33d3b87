"""Test problems: the ALAVI paper's families and examples, and the classics of the field."""

from ._classics import Classic, billups, classics, cournot, forsaken, fukushima, harker, harker_pang, internet_switching, josephy, kanzow, kojima_shindo, mathiesen, murty, obstacle, river_basin, rosen, sun, transport
from ._examples import example_a1, example_a2, example_a3, example_a4
from ._random import Instance, ncvi1, ncvi2

__all__ = ['Classic', 'Instance', 'billups', 'classics', 'cournot', 'example_a1', 'example_a2', 'example_a3', 'example_a4', 'forsaken', 'fukushima', 'harker', 'harker_pang', 'internet_switching', 'josephy', 'kanzow', 'kojima_shindo', 'mathiesen', 'murty', 'ncvi1', 'ncvi2', 'obstacle', 'river_basin', 'rosen', 'sun', 'transport']
