"""What is measured of the timing of any module."""

import abc
from typing import ClassVar, NamedTuple


class Shift(NamedTuple):
    port: str
    steps: float  # by which it is late
    limit: float  # the least shift that this measurement can tell from none


class Convention(NamedTuple):
    declared: str
    measured: str
    input: str = ""  # that is read so, if not all are
    remark: str = ""


class Leak(NamedTuple):
    """The response before a change of the input, as a share of that after it."""

    share: float
    limit: float
    input: str = ""  # that leaks, if not all do
    stencil: str = ""  # the convention whose own look-ahead is not counted


class AbstractTiming(abc.ABC):
    """One module, or one type's operator. A method raises `Skip` if runs cannot show its answer."""

    subject: ClassVar[str]  # in a sentence
    possessive: ClassVar[str]

    @abc.abstractmethod
    def output_shift(self) -> Shift | None: ...

    @abc.abstractmethod
    def input_shift(self) -> Shift | None: ...

    @abc.abstractmethod
    def convention(self) -> Convention: ...

    @abc.abstractmethod
    def leak(self) -> Leak: ...
