"""The sample tables of batteries, grids and power stations. None of this equipment exists."""

FLEET = """\
id,capacity_kwh,charge_kw,discharge_kw,soc,soc_min,soc_max,charge_efficiency,discharge_efficiency
home-1,10,5,5,0.8,0.2,0.95,0.95,0.95
home-2,5,2.5,2.5,0.3,0.2,0.95,0.95,0.95
home-3,13.5,5,5,0.5,0.3,0.95,0.96,0.96
home-4,4,1,2,0.4,0.1,0.9,0.93,0.93
"""

TOPOLOGY = """\
id,parent,rating_kw,other_load_kw
north,,2000,300
t1,north,100,
t2,north,50,12
north/home-7,t2,,
north/*,t1,,
"""

# The buses are those of pandapower's case33bw.
FEEDER_UNITS = """\
id,bus,transformer_kva,load_scale
near,2,50,1
middle,12,50,1.2
far,17,37.5,0.8
"""

PLANTS = """\
plant,capacity_mw,cost_per_mwh
Hydro,50,5
Coal,55,45
Combined-cycle gas,45,70
Gas turbine,15,130
Diesel,25,220
"""

NETWORK = """\
function mpc = network
mpc.version = '2';
mpc.baseMVA = 100;
% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
  1 3   0  0 0 0 1 1 0 132 1 1.05 0.95;
  2 2  60 12 0 0 1 1 0 132 1 1.05 0.95;
  3 1 120 24 0 0 1 1 0 132 1 1.05 0.95;
];
% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
  1 0 0 100 -100 1.02 100 1 160 40;
  2 0 0  60  -60 1.01 100 1  60 10;
];
% from to r x b rateA rateB rateC ratio angle status
mpc.branch = [
  1 2 0.010 0.06 0 120 0 0 0 0 1;
  1 3 0.015 0.08 0 120 0 0 0 0 1;
  2 3 0.010 0.06 0 120 0 0 0 0 1;
];
% model startup shutdown n c1 c0
mpc.gencost = [
  2 0 0 2  40 0;
  2 0 0 2 110 0;
];
"""

GENERATORS = """\
id,bus,min_mw,max_mw,cost_per_mwh,start_cost,min_up_h,ramp_up_mw_per_h,ramp_down_mw_per_h
coal,1,40,160,40,5000,8,40,40
gas,2,10,60,110,800,2,60,60
"""

BATTERIES = """\
id,bus,group,capacity_mwh,charge_mw,discharge_mw,charge_efficiency,discharge_efficiency,wear_cost_per_mwh
b1,2,north,10,4,4,0.95,0.95,8
b2,3,south,20,8,8,0.95,0.95,8
"""
