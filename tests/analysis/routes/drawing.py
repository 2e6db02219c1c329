"""Random small epidemic models, each of which can be typed in several ways that mean the same."""

from dataclasses import dataclass

import numpy as np

from fem_epi import Mesh, make_case

LENGTH, WIDTH, CELLS, PERIOD = 6.0, 0.5, 12, 5.0
TINY = 1e-9


@dataclass(frozen=True)
class Typing:
    """A way to type a model. `day`, `km` and `head` are the sizes of the plain units in the typed ones."""

    day: float = 1.0
    km: float = 1.0
    head: float = 1.0
    tiny_slope: bool = False
    tiny_season: bool = False
    tiny_delay: bool = False
    unused_coupling: bool = False
    empty_island: bool = False
    other_nodes: bool = False
    other_compartments: bool = False


PLAIN = Typing()


@dataclass(frozen=True)
class Drawn:
    """What a seed chose. Rates are near 1, so that a run to t = 200 shows a verdict."""

    seed: int
    family: str  # "SIS", "SIR", "SIRS", "SEIRS", "vector", "strains" or "pattern"
    births: bool
    mass_action: bool
    pushed: bool  # the incidence also has a term in I²
    vaccination: bool
    delay: str | None  # in the "incidence", or a fixed "latency", "immunity" or "protection"
    reach: str | None  # "range", "kernel", "domain" or "region"
    seasons: str | None  # in "beta" or in "births"
    land: str | None  # "mixed" for no domain, "gradient", "districts" or "half empty"
    flow: str | None  # "closed" or "outflow"
    square: bool

    def __str__(self):
        chosen = (name if value is True else f"{name}={value}" for name, value in vars(self).items() if value)
        return ", ".join(chosen)

    @property
    def stage(self):
        """The compartment that people leave after a fixed time, if any."""
        return {"latency": "E", "immunity": "R", "protection": "V"}.get(self.delay)

    def tables(self, typing=PLAIN):
        return _Typist(self, typing).tables()

    def case(self, typing=PLAIN):
        return make_case(**self.tables(typing))


def draw(seed):
    rng = np.random.default_rng([seed, 0])

    def maybe(chance, *options):
        option = options[rng.integers(len(options))]
        return option if rng.random() < chance else None

    family = maybe(1, "SIS", "SIS", "SIR", "SIRS", "SEIRS", "SEIRS", "vector", "strains", "pattern")
    births = family == "pattern" or rng.random() < 0.5
    land = maybe(0.6, "mixed", "gradient", "districts", "districts", "half empty")
    vaccination = family in ("SIS", "SIRS", "SEIRS") and rng.random() < 0.3
    delays = ["incidence", *["latency"] * (family == "SEIRS"), *["immunity"] * (family == "SIRS")]
    return Drawn(
        seed,
        family,
        births,
        mass_action=family == "pattern" or rng.random() < 0.4,
        pushed=family in ("SIS", "SIRS") and rng.random() < 0.25,
        vaccination=vaccination,
        delay=maybe(0.35, *delays, *delays[1:], *["protection"] * 2 * vaccination),
        reach=maybe(0.35 * (land != "mixed"), "range", "range", "kernel", "domain", "region"),
        seasons=maybe(0.25, "beta", "beta", *["births"] * births),
        land=land,
        flow=maybe(0.2 * (land not in ("mixed", "half empty")), "closed", *["outflow"] * births),
        square=land != "mixed" and rng.random() < 0.12,
    )


class _Typist:
    """Writes the tables of a drawn model. Each number depends on the seed and its own name alone."""

    def __init__(self, drawn, typing):
        self.drawn, self.typing = drawn, typing
        self.parameters, self.couplings, self.flows = {}, {}, []
        self.x, self.t = f"(x/{typing.km!r})", f"(t/{typing.day!r})"
        edge = 0.52 * LENGTH if drawn.land == "half empty" else 1.01 * LENGTH
        self.inhabited = f"({self.x} < {edge})" if drawn.land == "half empty" or typing.empty_island else "1"

    def number(self, name, low, high):
        rng = np.random.default_rng([self.drawn.seed, *name.encode()])
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    def rate(self, name, low, high):
        self.parameters[name] = self.number(name, low, high) / self.typing.day
        return name

    def tables(self):
        drawn, typing = self.drawn, self.typing
        hosts, infected = self.hosts()
        vectors = self.vectors() if drawn.family == "vector" else []
        names = hosts + vectors
        start = {"S": 1, "U": 2} | {name: 1e-3 for name in infected if name != "E"}
        tables = {
            "parameters": self.parameters,
            "initial": {n: f"{start[n] * typing.head!r}*{self.inhabited}" for n in names if n in start},
        }
        if drawn.land != "mixed":
            tables |= self.movement(names)
        if typing.unused_coupling:
            far = {} if drawn.land == "mixed" else {"kernel": f"exp(-r/{typing.km!r})"}
            self.couplings["unused"] = {"of": "I", "delay": typing.day, **far}
            tables["counts"] = {"reported": "unused"}
        order = -1 if typing.other_compartments else 1
        model = {"compartments": names, "infected": infected + vectors[1:], "flows": self.flows}
        model = {key: listed[::order] for key, listed in model.items()}
        return tables | {"model": model, "couplings": self.couplings}

    def hosts(self):
        drawn, family = self.drawn, self.drawn.family
        infected = {"SEIRS": ["E", "I"], "strains": ["I", "J"]}.get(family, ["I"])
        hosts = ["S", *infected, *["R"] * ("R" in family), *["V"] * drawn.vaccination]
        self.everyone = f"({' + '.join(hosts)})"
        self.transmission("beta", 20, 45) if family == "pattern" else self.transmission("beta", 0.4, 4)
        incidence = f"beta*S*{self.met('W' if family == 'vector' else 'I')}"
        if family == "pattern":
            incidence += f"*I/{self.typing.head!r}"
        if drawn.pushed:
            incidence += f"*(1 + {self.number('push', 1, 8) / self.typing.head!r}*I)"
        self.flows.append(f"S -> {infected[0]}: {incidence}")
        if family == "SEIRS":
            self.leave("E", "I", incidence, 0.5, 2)
        if family == "strains":
            self.transmission("beta2", 0.4, 4)
            self.flows += [f"S -> J: beta2*S*{self.share('J')}", f"J -> S: {self.rate('gamma2', 0.5, 1.2)}*J"]
        recovered = "R" if "R" in family else "" if family == "pattern" else "S"
        self.flows.append(f"I -> {recovered}: {self.rate('gamma', *(0.5, 1.2) if recovered else (1, 2))}*I")
        if family.endswith("RS"):
            self.leave("R", "S", "gamma*I", 0.1, 0.6)
        if drawn.vaccination:
            self.flows.append(f"S -> V: {self.rate('nu', 0.05, 0.3)}*S")
            self.leave("V", "S", "nu*S", 0.2, 0.6)
        if drawn.births:
            mu = self.rate("mu", *(0.9, 1.1) if family == "pattern" else (0.1, 0.3))
            season = self.season(0.5) if drawn.seasons == "births" else "1"
            self.parameters["born"] = f"mu*{self.typing.head!r}*{self.inhabited}*{season}"
            self.flows += ["-> S: born", *(f"{name} ->: {mu}*{name}" for name in hosts)]
        return hosts, infected

    def vectors(self):
        self.parameters["hatched"] = f"{2 * self.typing.head!r}*{self.rate('m', 0.4, 1)}*{self.inhabited}"
        bitten = f"U -> W: {self.rate('bite', 0.1, 0.6)}*U*{self.share('I')}"
        self.flows += ["-> U: hatched", bitten, "U ->: m*U", "W ->: m*W"]
        return ["U", "W"]

    def share(self, name):
        return f"{name}/{self.typing.head!r}" if self.drawn.mass_action else f"{name}/{self.everyone}"

    def season(self, amplitude):
        return f"(1 + {amplitude}*cos(2*pi*{self.t}/{PERIOD}))"

    def transmission(self, name, low, high):
        drawn, typing = self.drawn, self.typing
        factors = [repr(self.number(name, low, high) / typing.day)]
        if drawn.land == "gradient":
            sign = "+" if name == "beta" else "-"
            factors.append(f"(1 {sign} {self.number('slope', 0.2, 0.8)}*cos(pi*{self.x}/{LENGTH}))")
        factors += [self.season(self.number("season", 0.05, 0.8))] * (drawn.seasons == "beta")
        factors += [f"(1 + {TINY}*{self.x})"] * typing.tiny_slope + [self.season(TINY)] * typing.tiny_season
        value = "*".join(factors)
        if drawn.land == "districts":
            value = {"regions": {"West": f"{self.number(name + 'west', 0.3, 2)}*{value}"}, "default": value}
        self.parameters[name] = value

    def met(self, name):
        """The infectious share that a susceptible meets, through each coupling in turn."""
        drawn, typing, met = self.drawn, self.typing, self.share(name)
        length = self.number("reach", 0.7, 1.5) * typing.km
        total = 2 * np.pi * length**2 if drawn.square else 2 * length
        reaches = {"range": {"range": length}, "kernel": {"kernel": f"exp(-r/{length!r})/{total!r}"}}
        ways = {
            "near": drawn.reach and reaches.get(drawn.reach, {"over": drawn.reach}),
            "earlier": drawn.delay == "incidence" and {"delay": self.number("lag", 0.3, 3) * typing.day},
            "just_now": typing.tiny_delay and {"delay": TINY * typing.day},
        }
        for coupling, way in ways.items():
            if way:
                self.couplings[coupling], met = {"of": met, **way}, coupling
        return met

    def leave(self, stage, target, entering, low, high):
        """People leave `stage` at a rate between `low` and `high`, or after the same mean time exactly."""
        if stage != self.drawn.stage:
            self.flows.append(f"{stage} -> {target}: {self.rate(f'leave{stage}', low, high)}*{stage}")
            return
        self.parameters["stay"] = self.typing.day / self.number(f"leave{stage}", low, high)
        self.couplings["entered"] = {"of": entering, "delay": "stay", "history": 0}
        self.flows.append(f"{stage} -> {target}: {'exp(-mu*stay)*' * self.drawn.births}entered")

    def movement(self, names):
        drawn, km, day = self.drawn, self.typing.km, self.typing.day
        moving = [name for name in names if name != drawn.stage and drawn.land != "half empty"]
        diffusion = {name: self.number(f"d{name}", 0.2, 2) * (name in moving) for name in names}
        if drawn.family == "pattern":
            diffusion["S"] *= 8
        tables = {"domain": self.mesh(), "diffusion": {n: d * km**2 / day for n, d in diffusion.items()}}
        if drawn.flow:
            carried = ["I"] if drawn.flow == "outflow" else moving
            velocity = [self.number("flow", 0.05, 0.4) * km / day, *[0] * drawn.square]
            tables["advection"] = dict.fromkeys(carried, velocity)
        if drawn.flow == "outflow":
            tables["boundary"] = {"mouth": {"I": {"outflow": True}}}
        return tables

    def mesh(self):
        """A line or a strip, with the districts West and East, and perhaps an Island beyond them."""
        points, cells = _strip(0, LENGTH, CELLS, self.drawn.square)
        if self.typing.empty_island:
            more_points, more_cells = _strip(1.5 * LENGTH, 2 * LENGTH, 3, self.drawn.square)
            points, cells = np.r_[points, more_points], np.r_[cells, more_cells + len(points)]
        if self.typing.other_nodes:
            rng = np.random.default_rng(self.drawn.seed)
            order = rng.permutation(len(points))
            points, cells = points[order], np.argsort(order)[rng.permutation(cells)]
        district = np.digitize(points[cells, 0].mean(axis=1), [LENGTH / 3, LENGTH])
        names = ("West", "East", "Island")[: district.max() + 1]
        regions = {name: np.flatnonzero(district == index) for index, name in enumerate(names)}
        mouth = np.flatnonzero(points[:, 0] == LENGTH)[None]
        return Mesh(points * self.typing.km, cells, regions, {"mouth": mouth})


def _strip(left, right, count, wide):
    """The points and cells of a line, or of a row of triangles along it."""
    x, first = np.linspace(left, right, count + 1), np.arange(count)
    points = np.c_[x, 0 * x, 0 * x]
    if not wide:
        return points, np.c_[first, first + 1]
    above = first + count + 1
    cells = np.r_[np.c_[first, first + 1, above], np.c_[first + 1, above + 1, above]]
    return np.r_[points, points + np.array([0, WIDTH, 0])], cells
