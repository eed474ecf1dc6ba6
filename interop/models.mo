model Mass "One of two masses between three springs"
  parameter Real first = 0 "Initial position";
  parameter Real own = 20, other = 16 "Stiffness, in units of pi squared";
  input Real u(start = 0) "Position of the other mass";
  output Real y(start = first, fixed = true);
  Real v(start = 0, fixed = true);
equation
  der(y) = v;
  der(v) = acos(-1)^2 * (other * u - own * y);
end Mass;

model Lag
  parameter Real first = 1.2, rate = 1;
  input Real u(start = 1, min = 0);
  output Real y(start = first, fixed = true);
equation
  assert(u >= 0, "The input is negative.");
  der(y) = rate * (u - y);
end Lag;

model Thermostat "The one in benchmarks/switching.py"
  parameter Real low = 1, high = 1.5;
  input Real u(start = 1.2);
  output Boolean on(start = true, fixed = true);
equation
  when u > high then
    on = false;
  elsewhen u < low then
    on = true;
  end when;
end Thermostat;

model Burner "Its thermostat bends a continuous output"
  parameter Real low = 1, high = 1.5, lag = 0.3;
  input Real u(start = 1.2);
  output Real y(start = 0.3, fixed = true);
  Boolean on(start = true, fixed = true);
equation
  when u > high then
    on = false;
  elsewhen u < low then
    on = true;
  end when;
  lag * der(y) + y = if on then 2.7 else 0.3;
end Burner;

model House "Cooled by weather that swings through the day"
  input Real u(start = 0) "Heating power";
  output Real y(start = 291, fixed = true);
equation
  5e5 * der(y) = u - 90 * (y - 277 + 5 * cos(time / 13751));
end House;

model Heater "With a thermostat, and a lag of five minutes"
  input Real u(start = 291, min = 200);
  output Real y(start = 0, fixed = true);
  output Boolean on(start = true, fixed = true);
equation
  when u > 294.5 then
    on = false;
  elsewhen u < 292.5 then
    on = true;
  end when;
  300 * der(y) + y = if on then 3200 else 0;
end Heater;
