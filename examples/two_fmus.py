import twt
import twt_verify

system = twt.connect(
    {"chassis": twt.fmi.FMU("Chassis.fmu"), "wheel": twt.fmi.FMU("Wheel.fmu")},
    {
        "chassis.force": "wheel.force",
        "wheel.body_speed": "chassis.speed",
        "wheel.road": twt.Signal([0.0, 0.1, 0.2, 2.0], [0.0, 0.0, 0.1, 0.1]),
    },
)
grid = twt.Grid(t1=2.0, steps=400)
twt.solve(system, grid).plot().savefig("quarter-car.png")
print(twt_verify.verify(twt_verify.Case(system, grid, tolerance=0.01)))
